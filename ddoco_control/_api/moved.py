"""Where the names in released pickles are now. Nothing here may be removed."""

import sys
from types import ModuleType
from typing import Any

from .._base import checks, files
from .._behavior import behavior, manifold
from .._data import systems
from .._data.experiments import ShortRecordError
from .._design import limits
from .._design.plan import weights
from .._model.identification import Outlier
from . import baseline, controller, scheduled


class _Fields(tuple[Any, ...]):
    """A named tuple that no longer exists. Its owner reads the fields by position."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


_FORMER_MODULES: dict[str, dict[str, Any]] = {
    "_baseline": vars(baseline),
    "_behavior": vars(behavior),
    "_checks": vars(checks),
    "_control": {},
    "_control.limits": vars(limits),
    "_control.planning": {},
    "_control.planning.weights": vars(weights),
    "_control.weights": vars(weights),
    "_controller": vars(controller),
    "_core": {},
    "_core.limits": vars(limits),
    "_core.weights": vars(weights),
    "_files": vars(files),
    "_identify.dynamics": {"Dynamics": _Fields, "Model": _Fields},
    "_identify.learning": {"Evidence": _Fields},
    "_identify.outliers": {"Outlier": Outlier},
    "_identify.screening.records": {"ShortRecordError": ShortRecordError},
    "_manifold": vars(manifold),
    "_scheduled": vars(scheduled),
    "_systems": vars(systems),
}

for _name, _names in _FORMER_MODULES.items():
    _name = f"ddoco_control.{_name}"
    _module = vars(sys.modules.setdefault(_name, ModuleType(_name)))
    _module.update({key: _names[key] for key in _names if key[:2] != "__" and key not in _module})
