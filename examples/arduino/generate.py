"""Write the heater board's controller beside the sketch, for the Arduino IDE to build with it.

python examples/arduino/generate.py [LOG]
"""

import sys
from pathlib import Path

import ddoco_control as dd

log = sys.argv[1] if sys.argv[1:] else dd.plants.HEATER_LOG
record = dd.read_record(log, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)), fallback=0)
folder = Path(__file__).with_name("heaters")
print("Wrote", controller.generate_c(folder, dd.QuadraticCost(), precision="single"))
