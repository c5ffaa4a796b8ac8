"""The compiled kernel, or None where it was not built."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

try:
    _module = import_module(f"{__package__}._kernel")
except ImportError:
    _module = None  # type: ignore[assignment]


def _short_way(name: str) -> Callable[..., Any]:
    """Each of these may return None, and its caller then takes the long way."""
    return getattr(_module, name, lambda *_arguments: None)


Kernel: Any = getattr(_module, "Kernel", None)
scheduled_step = _short_way("scheduled_step")
finite_copy = _short_way("finite_copy")
finite_series = _short_way("finite_series")
filtered = _short_way("filtered")
solved_definite = _short_way("solved_definite")
doubled = _short_way("doubled")
