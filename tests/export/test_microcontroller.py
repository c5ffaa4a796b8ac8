"""The README's controller on a Cortex-M4F: its size, and its loop under QEMU."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ddoco_control as dd
from tests.support.helpers import SANITIZED
from tests.support.tools import need

C = Path(__file__).parents[1] / "c"
ARM = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -Os".split()
STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror".split()


def output(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[:3000]
    return done.stdout


def heater_controller():
    log = dd.plants.HEATER_LOG
    record = dd.read_record(log, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    return dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)))


def footprint(controller, precision, folder):
    """Flash and RAM as linked, with the libraries. Every stack frame counts, as if nested."""
    stated = controller.generate_c(folder, dd.QuadraticCost(), precision=precision)
    (folder / "state.c").write_text('#include "ddoco.h"\nddoco_state state;\n')
    output(*ARM, *STRICT, "-fstack-usage", "-c", "ddoco.c", "state.c", folder=folder)
    output(
        *ARM,
        "-nostartfiles",
        "-Wl,-e,ddoco_step",
        "ddoco.o",
        "state.o",
        "-lm",
        "-o",
        "all.elf",
        folder=folder,
    )
    text, data, bss = map(int, output("arm-none-eabi-size", "all.elf", folder=folder).split()[6:9])
    stack = sum(map(int, re.findall(r"\t(\d+)\t", (folder / "ddoco.su").read_text())))
    return {
        "flash": text + data,
        "ram": data + bss + stack,
        "stated flash": stated.flash,
        "stated ram": stated.ram,
    }


def on_this_machine(controller, precision, folder):
    controller.generate_c(folder, dd.QuadraticCost(), precision=precision)
    real = "-DREAL=" + {"single": "float", "double": "double"}[precision]
    output(*SANITIZED, real, "-I.", C / "loop.c", "ddoco.c", "-lm", "-o", "loop", folder=folder)
    return np.loadtxt(output("./loop", folder=folder).splitlines())


@pytest.fixture(scope="module")
def controller():
    return heater_controller()


@pytest.fixture(scope="module")
def in_double(controller, tmp_path_factory):
    need("cc")
    run = on_this_machine(controller, "double", tmp_path_factory.mktemp("double"))
    assert not run[:, 0].any() and run[:, 1:].min() == 0 and run[:, 1:].max() == 100e6
    return run


@pytest.mark.parametrize("precision", ["single", "double"])
def test_it_fits_and_says_what_it_needs(controller, precision, tmp_path):
    need(ARM[0])
    found = footprint(controller, precision, tmp_path)
    assert precision == "double" or (found["flash"] <= 27_000 and found["ram"] <= 8_000)
    for kind in ("flash", "ram"):
        assert found[f"stated {kind}"] == pytest.approx(found[kind], rel=0.1)


def test_single_precision_follows_double_under_the_sanitizers(controller, in_double, tmp_path):
    assert np.abs(on_this_machine(controller, "single", tmp_path) - in_double).max(
        axis=0
    ) / 1e6 == pytest.approx([0, 0, 0], abs=0.1)


def test_the_arm_build_runs_the_same_loop(controller, in_double, tmp_path):
    need(ARM[0], "qemu-system-arm")
    controller.generate_c(tmp_path, dd.QuadraticCost(), precision="single")
    linking = "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm", "-o", "loop.elf"
    output(
        *ARM,
        "-DREAL=float",
        "-I.",
        C / "cortex_m4.c",
        C / "loop.c",
        "ddoco.c",
        *linking,
        folder=tmp_path,
    )
    board = "-machine mps2-an386 -display none -monitor none -serial none -nic none".split()
    board.append("-semihosting")
    run = np.loadtxt(
        output("qemu-system-arm", *board, "-kernel", "loop.elf", folder=tmp_path).splitlines()
    )
    assert not run[:, 0].any() and np.abs(run - in_double).max() / 1e6 < 0.1  # of 100 %


def test_the_sketch_builds_as_cpp_and_holds_its_setpoints(tmp_path, monkeypatch):
    need("g++")
    shutil.copytree(C.parents[1] / "examples" / "arduino", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(sys, "argv", ["generate.py"])
    runpy.run_path(str(tmp_path / "generate.py"))
    sources = ["-x", "c++", C / "arduino.cpp", "heaters/ddoco.c"]
    output("g++", "-std=c++11", "-Wall", "-Werror", "-Iheaters", *sources, folder=tmp_path)
    readings = np.loadtxt(output("./a.out", folder=tmp_path).splitlines())
    assert len(readings) == 300 and np.abs(readings[-50:] - [45, 35]).max() < 0.5
