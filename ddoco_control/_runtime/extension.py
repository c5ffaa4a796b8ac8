"""The compiled kernel, or None where it was not built."""

from importlib import import_module
from typing import Any

Kernel: Any
try:
    _module = import_module(f"{__package__}._kernel")
    Kernel = _module.Kernel
    scheduled_step = _module.scheduled_step
except ImportError:
    Kernel = None
