"""Builds the C kernel. It is optional: with no compiler the package steps in NumPy."""

import os
import runpy
import sys

import numpy
from setuptools import Extension, setup

FOLDER = "ddoco_control/_runtime"

setup(
    ext_modules=[
        Extension(
            "ddoco_control._runtime._kernel",
            [f"{FOLDER}/module.c"],
            depends=[
                f"{FOLDER}/{name}"
                for name in sorted(os.listdir(FOLDER))
                if name.endswith((".c", ".h", "thresholds.py"))
            ],
            define_macros=runpy.run_path(f"{FOLDER}/thresholds.py")["macros"](),
            include_dirs=[numpy.get_include()],
            extra_compile_args=["/std:c11"] if sys.platform == "win32" else ["-O3", "-g0"],
            optional=True,
        )
    ]
)
