"""From one recorded experiment to a controller that follows a changing cost.

The names below are the whole public interface.
"""

import sys as _sys
from pathlib import Path as _Path

# The command loads only what its arguments call for.
_program = _Path("".join(getattr(_sys, "argv", ())[:1])).name
_is_module = _program == "-m" and __name__ in _sys.orig_argv
if _program not in ("ddoco", "ddoco.exe") and not _is_module:
    from . import plants
    from ._analysis.comparison import Comparison, compare
    from ._analysis.margins import Margins, check_margins
    from ._analysis.model_check import ModelCheck, check_against_model
    from ._analysis.regret import RegretBound, regret_bound
    from ._analysis.response import ClosedLoopResponse
    from ._analysis.simulation import closed_loop_response
    from ._api import moved as _moved  # noqa: F401
    from ._api.baseline import GradientFlowController
    from ._api.controller import DataDrivenOCOController
    from ._api.loading import load_controller
    from ._api.scheduled import ScheduledController
    from ._api.stabilizer import design_stabilizer
    from ._base.checks import DesignWarning
    from ._behavior.behavior import Behavior
    from ._behavior.manifold import SteadyState, SteadyStateManifold
    from ._costs.preview import Preview
    from ._costs.quadratic import QuadraticCost
    from ._costs.symbolic import CasadiCost
    from ._costs.tariff import Tariff
    from ._data.collecting import collect, excitation
    from ._data.files.reading import read_record
    from ._data.record import Record
    from ._design.limits import Limits
    from ._design.plan.weights import Weights
    from ._pid.controller import PidController
    from ._pid.tuning import tune_pid
    from ._rig.rig import Rig, Trip
    from .algorithm_1 import Algorithm1

__version__ = "0.1.0"

__all__ = [
    "Algorithm1",
    "Behavior",
    "CasadiCost",
    "ClosedLoopResponse",
    "Comparison",
    "DataDrivenOCOController",
    "DesignWarning",
    "GradientFlowController",
    "Limits",
    "Margins",
    "ModelCheck",
    "PidController",
    "Preview",
    "QuadraticCost",
    "Record",
    "RegretBound",
    "Rig",
    "ScheduledController",
    "SteadyState",
    "SteadyStateManifold",
    "Tariff",
    "Trip",
    "Weights",
    "check_against_model",
    "check_margins",
    "closed_loop_response",
    "collect",
    "compare",
    "design_stabilizer",
    "excitation",
    "load_controller",
    "plants",
    "read_record",
    "regret_bound",
    "tune_pid",
]
