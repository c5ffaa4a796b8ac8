"""Write the heater board's controller as C, for main.c.

python generate.py && cc -O2 -I. main.c ddoco.c -lm -o heaters && ./heaters
"""

import ddoco_control as dd

record = dd.collect(dd.plants.heater_board(), 400, amplitude=30, seed=0)
controller = dd.DataDrivenOCOController(
    record, horizon=30, feedback=0.05, replan=True, limits=dd.Limits(inputs=(0, 100), rates=20)
)
print("Wrote {} and {}".format(*controller.generate_c(".", dd.QuadraticCost())))
