"""Where the classes that released pickles name are now. Nothing here may be removed."""

import sys
from types import ModuleType
from typing import Any

from ._control.limits import Bounds, Limits
from ._control.planning.weights import Weights
from ._identify.screening.outliers import Outlier


class _Fields(tuple[Any, ...]):
    """A named tuple that no longer exists. Its owner reads the fields by position."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


_MODULES: dict[str, dict[str, type]] = {
    "_control.weights": {"Weights": Weights},
    "_core": {},
    "_core.limits": {"Limits": Limits, "Bounds": Bounds},
    "_core.weights": {"Weights": Weights},
    "_identify.dynamics": {"Dynamics": _Fields, "Model": _Fields},
    "_identify.outliers": {"Outlier": Outlier},
    "_identify.learning": {"Evidence": _Fields},
}

for _name, _classes in _MODULES.items():
    _module = sys.modules[f"{__package__}.{_name}"] = ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_classes, __path__=[])
