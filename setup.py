"""Builds the two C extensions. They are optional: with no compiler NumPy does their work."""

import runpy
import sys
from pathlib import Path

import numpy
from setuptools import Extension, setup

PACKAGE = Path("ddoco_control")
TABLES = [
    PACKAGE / name for name in ("_base/constants.py", "_step/thresholds.py", "_step/state.py")
]
constants, thresholds, state = (runpy.run_path(str(path)) for path in TABLES)


def extension(name, source):
    return Extension(
        f"ddoco_control.{name}",
        [(PACKAGE / source).as_posix()],
        depends=[path.as_posix() for path in [*TABLES, *sorted(PACKAGE.rglob("*.[ch]"))]],
        define_macros=thresholds["macros"](constants) + state["state_macros"](),
        include_dirs=[numpy.get_include()],
        extra_compile_args=["/std:c11"] if sys.platform == "win32" else ["-O3", "-g0"],
        optional=True,
    )


setup(
    ext_modules=[
        extension("_numerics._loops", "_numerics/loops.c"),
        extension("_step.kernel._kernel", "_step/kernel/module.c"),
    ]
)
