"""The compiled kernel, or None where it was not built."""

from importlib import import_module
from typing import Any

Kernel: Any
try:
    Kernel = import_module(f"{__package__}._kernel").Kernel
except ImportError:
    Kernel = None
