// Enough of the Arduino core to run the sketch, with the heater board's equations behind its pins.
#include <cmath>
#include <cstdio>

enum { A0 = 14, A2 = 16 };
static unsigned long now = 0xFFFF0000UL, noise = 1;
static double power[2], heater[2], sensor[2];

static unsigned long millis() { return now; }
static void analogWrite(int pin, int value) { power[pin == 5] = value; }
static int analogRead(int pin) {
  noise = (noise * 1103515245UL + 12345UL) & 0x7fffffffUL;
  return (int)((500 + 10 * (21 + sensor[pin == A2])) * 1024 / 5000 + noise / 2147483648.0);
}
static struct {
  void begin(long) {}
  void print(const char *text) { std::fputs(text, stdout); }
  void print(float value) { std::printf("%.2f", value); }
  void println(float value) { std::printf("%.2f\n", value); }
} Serial;

#include "heaters.ino"

int main() {
  setup();
  for (int tick = 0; tick < 9000; tick++, now += 100) {
    loop();
    const double across = (heater[0] - heater[1]) / 100;
    for (int i = 0; i < 2; i++) sensor[i] += 0.1 * (heater[i] - sensor[i]) / 140;
    heater[0] += 0.1 * (100 * power[0] / 5720 - heater[0] / 20 - across);
    heater[1] += 0.1 * (100 * power[1] / 5720 - heater[1] / 20 + across);
  }
}
