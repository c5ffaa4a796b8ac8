/* Two heaters and two TMP36 sensors, wired as on a TCLab shield. Run ../generate.py first.
 *
 * It needs a 32-bit board with the flash and RAM that generate.py prints. No AVR board has that RAM,
 * and so neither has the Leonardo that a TCLab comes with. See docs/microcontroller.md. */
#include "ddoco.h"

const unsigned long PERIOD_MS = 3000; // that of the log
const int HEATER_PINS[] = {3, 5};
const int SENSOR_PINS[] = {A0, A2};
const float FULL_POWER[] = {200, 100}; // of 255, as the log's board was driven
const float REFERENCE_MV = 5000;       // 3300 on a 3.3 V board
const float HOTTEST = 85;              // in degrees Celsius, above which the heaters are cut
const float SETPOINTS[DDOCO_PARAMETERS] = {45, 35};

static ddoco_state state;
static float u[DDOCO_INPUTS];
static unsigned long due;

static float millivolts(int pin) {
#ifdef ARDUINO_ARCH_ESP32 // its converter has 12 bits, and needs its own calibration
  return analogReadMilliVolts(pin);
#else // the other cores give 10 bits, unless they are told otherwise
  return analogRead(pin) * REFERENCE_MV / 1024;
#endif
}

static float temperature(int pin) {
  float mean = 0;
  for (int k = 0; k < 16; k++) mean += millivolts(pin) / 16;
  const float celsius = (mean - 500) / 10;
  return celsius < -20 || celsius > 150 ? NAN : celsius; // a loose wire is a lost reading
}

void setup() {
  Serial.begin(115200);
  ddoco_init(&state, u);
  due = millis();
}

void loop() {
  if ((long)(millis() - due) < 0) return;
  due += PERIOD_MS; // counted from the last due time, so that it does not drift
  float y[DDOCO_MEASURED], applied[DDOCO_INPUTS];
  for (int i = 0; i < DDOCO_MEASURED; i++) y[i] = temperature(SENSOR_PINS[i]);
  for (int i = 0; i < DDOCO_INPUTS; i++) {
    applied[i] = y[0] > HOTTEST || y[1] > HOTTEST ? 0 : u[i];
    analogWrite(HEATER_PINS[i], (int)(applied[i] * FULL_POWER[i] / 100 + 0.5f));
  }
  ddoco_step_applied(&state, y, SETPOINTS, applied, u);
  Serial.print(y[0]);
  Serial.print(" ");
  Serial.println(y[1]);
}
