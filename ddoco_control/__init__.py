"""From one recorded experiment to a controller that follows a changing cost.

The names below are the whole public interface.
"""

from . import _moved as _moved
from . import plants
from ._analysis.comparison import Comparison, compare
from ._analysis.margins import Margins, check_margins
from ._analysis.model_check import ModelCheck, check_against_model
from ._analysis.regret import RegretBound, regret_bound
from ._analysis.response import ClosedLoopResponse
from ._analysis.simulation import closed_loop_response
from ._baseline import GradientFlowController
from ._behavior import Behavior
from ._checks import DesignWarning
from ._control.limits import Limits
from ._control.planning.weights import Weights
from ._controller import DataDrivenOCOController
from ._costs.preview import Preview
from ._costs.quadratic import QuadraticCost
from ._costs.symbolic import CasadiCost
from ._data.experiment import collect, excitation
from ._data.files.reading import read_record
from ._data.record import Record
from ._loading import load_controller
from ._manifold import SteadyState, SteadyStateManifold
from ._pid.controller import PidController
from ._pid.tuning import tune_pid
from ._rig.rig import Rig, Trip
from ._scheduled import ScheduledController
from ._stabilizer import design_stabilizer

__version__ = "0.1.0"

__all__ = [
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
