"""The controller's FMU around a plant that OpenModelica builds. It needs `omc` on the path."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import fmpy
import numpy as np
from fmpy.fmi2 import FMU2Slave

import ddoco_control as dd
from tests.support.helpers import doubts_ignored

TANKS = """
model Tanks "Two tanks in series, behind a valve with a lag"
  input Real valve(start = 50);
  output Real level;
  Real flow_in(start = 0.5, fixed = true);
  Real upper(start = 25, fixed = true);
  Real lower(start = 25, fixed = true);
equation
  2 * der(flow_in) = valve / 100 - flow_in;
  0.2 * der(upper) = flow_in - 0.1 * sqrt(max(upper, 0));
  0.4 * der(lower) = 0.1 * sqrt(max(upper, 0)) - 0.1 * sqrt(max(lower, 0));
  level = lower;
end Tanks;
"""


def instance(path, folder):
    """Return an FMU, ready to step."""
    described = fmpy.read_model_description(path)
    unit = FMU2Slave(
        guid=described.guid,
        unzipDirectory=fmpy.extract(path, folder),
        modelIdentifier=described.coSimulation.modelIdentifier,
    )
    unit.instantiate()
    unit.setupExperiment()
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit


def modelica_plant():
    """The rig tests the plant's FMU, and the design's FMU then closes the loop around it."""
    if not shutil.which("omc"):
        return {"not measured, with no omc": np.nan}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "Tanks.mo").write_text(TANKS)
        script = 'loadFile("Tanks.mo"); buildModelFMU(Tanks, "2.0", "cs"); getErrorString();'
        (folder / "build.mos").write_text(script)
        subprocess.run(["omc", "build.mos"], cwd=folder, check=True, capture_output=True)
        return _loop_around(folder / "Tanks.fmu", folder)


def _loop_around(path, folder):
    plant, noise, ticks = instance(path, folder / "plant"), np.random.default_rng(0), [0]
    at = {
        one.name: [one.valueReference] for one in fmpy.read_model_description(path).modelVariables
    }

    def read():
        return plant.getReal(at["level"])[0] + 0.05 * noise.normal()

    def write(u):
        plant.setReal(at["valve"], [u[0]])

    def wait():
        for _ in range(10):  # its solver takes one Euler step at a call
            plant.doStep(0.2 * ticks[0], 0.2)
            ticks[0] += 1

    names = {"inputs": ["valve"], "outputs": ["level"]}
    limits = dd.Limits((0, 100), outputs=(5, 60))
    rig = dd.Rig(read, write, 2.0, **names, limits=limits, safe_input=50, wait=wait)
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(rig.experiment(50), limits=dd.Limits((0, 100)))
    cost = dd.QuadraticCost(output_target=35)
    unit = instance(controller.generate_fmu(folder / "ours.fmu", cost), folder / "ours")
    differences, readings = [], []
    for t in range(300):
        write(u := unit.getReal([2]))
        differences.append(abs(u[0] - controller.input[0]))
        readings.append(read())
        unit.setReal([0], readings[-1:])
        unit.doStep(2.0 * t, 2.0)
        controller.step(readings[-1], cost)
        wait()
    return {"offset": abs(np.mean(readings[-100:]) - 35), "beside Python": max(differences)}
