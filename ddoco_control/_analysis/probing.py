"""The linear form of any controller, from its answers to small pulses."""

import warnings
from collections.abc import Callable
from typing import Any

import control
import numpy as np

from .._base.checks import Array, DesignWarning
from .._base.progress import working
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost
from .._model.dynamics import Dynamics, states_of
from .foreign import copy_of, takes

_PULSE = 1e-3  # of each output's scale: clear of a solver's tolerance, and of any limit
_SETTLING = 20  # samples, in which a controller gets over its start
_LENGTHS = 400, 1600  # of the answers, tried in turn
_MOST_COLUMNS = 1600
_CUTS = 1e-4, 1e-6, 1e-8, 1e-10, 1e-12  # of the largest Hankel singular value
_LINEAR = 1e-4  # the relative error of the form on another signal
_GROWTH = 1e6  # after which an unstable controller's answer has nothing more to show

Answers = Callable[[Array], Array]


@working("Probing a controller")
def probed(name: str, controller: Any, cost: Cost | None, rest: Array, scale: Array) -> Dynamics:
    """Return it from (y, r) to u, about the readings `rest`. With no setpoint, it has y alone."""
    has_setpoint = cost is None or type(cost) is QuadraticCost
    sizes = np.tile(_PULSE * scale, 1 + has_setpoint)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)  # of a plant that does not answer
        answers = _answers_of(controller, cost, rest, sizes)
        for length in _LENGTHS:
            if (found := _realised(answers, len(sizes), length)) is not None:
                return found.in_units(sizes, np.ones(len(found.C)))
    raise ValueError(
        f"Controller {name!r} does not answer small signals as a linear system does. If its input "
        "is on a limit, `reset` it to one that is not. Otherwise use `closed_loop_response`."
    )


def _answers_of(controller: Any, cost: Any, rest: Array, sizes: Array) -> Answers:
    """Return the function from scaled changes of (y, r) to those of u, each (signal, time)."""
    p = len(rest)
    weights = {key: getattr(cost, key, None) for key in ("output_weight", "input_weight")}
    terms = {key: one for key, one in weights.items() if one is not None}
    terms["input_target"] = np.ravel(controller.input)  # so that it stays where it is
    known = {}
    if hasattr(controller, "manifold") and takes(controller, "disturbance"):
        loads = controller.manifold.operating_disturbance
        known = {"disturbance": loads} if len(loads) else {}

    def run(own: Any, changes: Array) -> Array:
        inputs = []
        for y, r in (np.split(one, [p]) for one in sizes * changes.T):
            now = QuadraticCost(output_target=rest + r, **terms) if len(r) else cost
            inputs.append(np.array(own.step(rest + y, now, **known), float).ravel())
        return np.transpose(inputs)

    settled = copy_of(controller)
    run(settled, np.zeros((len(sizes), _SETTLING)))
    unchanged: dict[int, Array] = {}

    def answers(changes: Array) -> Array:
        if (length := changes.shape[1]) not in unchanged:
            unchanged[length] = run(copy_of(settled), 0 * changes)
        return run(copy_of(settled), changes) - unchanged[length]

    return answers


def _realised(answers: Answers, signals: int, length: int) -> Dynamics | None:
    """Return the smallest system that also predicts the answer to noise, if there is one."""
    pulses = [np.outer(unit, np.eye(1, length)) for unit in np.eye(signals)]
    markov = np.stack([answers(pulse) for pulse in pulses], axis=1)  # from the sample after
    m = len(markov)
    sizes = np.abs(markov).max(axis=(0, 1))
    early = sizes[sizes > 0][:_SETTLING].max(initial=0.0)
    length = int(np.argmin(np.append(sizes <= _GROWTH * early, False)))
    noise = np.random.default_rng(0).uniform(-1, 1, (signals, length))
    expected = answers(noise)
    if not (early or expected.any()):
        return Dynamics(*map(np.zeros, [(0, 0), (0, signals), (m, 0), (m, signals)]))
    if length < 4 or not early:
        return None
    units = np.abs(markov[..., :length]).max(axis=(1, 2)).clip(1e-300)[:, None]
    padded = np.pad(markov[..., :length] / units[..., None], ((0, 0), (0, 0), (1, 0)))
    blocks = [min(length // 2, _MOST_COLUMNS // signals)] * 2
    singular = control.eigensys_realization(padded, 1, *blocks)[1]
    orders = sorted({int(np.sum(singular > cut * singular[0])) for cut in _CUTS})
    A, B, C, D = control.ssdata(control.eigensys_realization(padded, orders[-1], *blocks)[0])
    found = [(A[:n, :n], B[:n], C[:, :n], D) for n in orders]  # it is balanced
    with np.errstate(all="ignore"):
        runs = [C @ states_of(A, B, noise, np.zeros(len(A)))[:, 1:] for A, B, C, _ in found]
        errors = [np.abs(run - expected / units).max() for run in runs]
    relative = np.nan_to_num(errors, nan=np.inf) / np.abs(expected / units).max()
    if not relative.min() < _LINEAR:
        return None
    A, B, C, D = found[int(np.argmax(relative <= max(3 * relative.min(), _CUTS[-2])))]
    return Dynamics(A, B, units * C, D)
