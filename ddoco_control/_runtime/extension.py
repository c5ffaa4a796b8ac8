"""The compiled kernel, or None where it was not built."""

from importlib import import_module
from typing import Any

Kernel: Any
try:
    _module = import_module(f"{__package__}._kernel")
    Kernel = _module.Kernel
    scheduled_step = _module.scheduled_step
    finite_copy = _module.finite_copy
    finite_series = _module.finite_series
except ImportError:
    Kernel = None

    def finite_copy(_value: Any) -> None:
        """With no kernel there is no short way, and the caller takes the long one."""

    finite_series = finite_copy
