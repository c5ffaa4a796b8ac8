"""The changes that a search may make to a state-space model. Each yields forms to try."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag, schur

from ..._base.checks import Array
from ..._model.dynamics import Dynamics
from ..fits.noise import WHITE, first_order
from ..fits.pieces import Gaps
from ..fits.state_form import Integrators, StateForm, free_entries
from ..fits.state_space import StateSpaceFit

_SLOW = 50.0  # a mode may be an integrator if the record spans fewer of its time constants
_FAINT = 0.1  # beside the output that shows an integrator most
LOAD_ANGLE = 3.0  # a first guess, which lasts 200 samples
_LOAD_SHARES = (0.1, 3.0)  # and its size, beside the sensors' noise


def _in_basis(plant: Dynamics, basis: Array) -> Dynamics:
    A, B, C, D = plant
    return Dynamics(np.linalg.solve(basis, A @ basis), np.linalg.solve(basis, B), C @ basis, D)


def _nearest_last(plant: Dynamics, count: int, pole: complex) -> Dynamics | None:
    """Return the plant with the modes nearest to a pole in its last states, which drive no others.

    Return None if that would split a complex pair.
    """
    distances = np.sort(_distance(np.linalg.eigvals(plant.A), pole))
    edge = np.append(distances, distances[-1] + 1)[count - 1 : count + 1].mean()
    try:
        _, basis, found = schur(plant.A, sort=lambda x, y: _distance(x + 1j * y, pole) < edge)
    except np.linalg.LinAlgError:  # poles too close to be told apart
        return None
    return _in_basis(plant, np.roll(basis, -count, axis=1)) if found == count else None


def _distance(poles: Array | complex, pole: complex) -> Array:
    return np.minimum(np.abs(poles - pole), np.abs(np.conjugate(poles) - pole))


def integrating(form: StateForm, integrators: Integrators) -> Iterator[StateForm]:
    """Hold the poles that are nearest to 1 there."""
    n = form.order
    count = integrators.total
    if not count:
        yield form._replace(integrators=integrators)
        return
    if count > n or (plant := _nearest_last(form.plant, count, 1.0)) is None:
        return
    own = slice(n - count, n)
    if integrators.second:  # the sums of sums are the states that the others move most
        moved = np.linalg.svd(plant.A[own, own] - np.eye(count))[0][:, ::-1]
        plant = _in_basis(plant, block_diag(np.eye(n - count), moved))
    held = form._replace(plant=plant, integrators=integrators)
    A, C = np.split(np.where(free_entries(held), np.vstack([plant.A, plant.C]), 0.0), [n])
    A[own, own] += np.eye(count)
    yield held._replace(plant=plant._replace(A=A, C=C))


def more_integrators(fit: StateSpaceFit) -> Iterator[StateForm]:
    """Take one or two more slow poles for integrators: beside the others, or behind them."""
    form = fit.form
    first, second, _ = form.integrators
    allowed = fit.problem.integrators
    samples = sum(piece.length for piece in fit.problem.pieces)
    slow = int(np.sum(np.abs(1 - form.free_poles) < _SLOW / samples))
    slow = max(slow, max(own.start for own in allowed) - first - second)
    # More chains than inputs could not be controlled.
    most = min(len(form.lags), sum(own[-1] > 0 for own in allowed))
    for more_first, more_second in ((1, 0), (2, 0), (0, 1), (1, 1)):
        new_first, new_second = first + more_first, second + more_second
        shown = tuple(min(1 + bool(new_second), own[-1]) for own in allowed)
        if more_first + more_second <= slow and new_second <= new_first <= most:
            if new_second <= shown.count(2):
                for held in integrating(form, Integrators(new_first, new_second, shown)):
                    yield held
                    yield from _hidden_where_faint(held)


def _hidden_where_faint(form: StateForm) -> Iterator[StateForm]:
    """Hide the integrators from all the outputs that hardly show them."""
    first, _, shown = form.integrators
    own = slice(-form.integrators.total, None)
    C = form.plant.C.copy()
    sizes = np.linalg.norm(C[:, own], axis=1)
    faint = sizes < _FAINT * sizes.max()
    if 0 < faint.sum() <= len(C) - first:
        C[faint, own] = 0.0
        fewer = form.integrators._replace(shown=tuple(np.where(faint, 0, shown).tolist()))
        yield form._replace(plant=form.plant._replace(C=C), integrators=fewer)


def with_a_mode(fit: StateSpaceFit) -> Iterator[StateForm]:
    """Add a lag, quick or slow, where the errors are largest. No input drives it yet."""
    A, B, C, D = fit.form.plant
    errors = np.hstack([run.innovations for run in fit.runs])
    shown = np.linalg.eigh(errors @ errors.T)[1][:, -1:] * np.abs(C).max()
    for time in np.geomspace(1.5, max(errors.shape[1] / 20, 3), 3):
        larger = block_diag(math.exp(-1 / time), A)
        plant = Dynamics(larger, np.pad(B, ((1, 0), (0, 0))), np.hstack([shown, C]), D)
        yield fit.form._replace(plant=plant)


def without_a_mode(fit: StateSpaceFit) -> Iterator[StateForm]:
    """Leave out each mode in turn."""
    form = fit.form
    for pole in form.free_poles[form.free_poles.imag >= 0]:
        count = 1 + bool(pole.imag)
        if form.order > count and (plant := _nearest_last(form.plant, count, pole)):
            A, B, C, D = plant
            kept, gone = slice(-count), slice(-count, None)
            # What the mode would add at rest stays, as a part of the others.
            at_rest = np.linalg.solve(np.eye(count) - A[gone, gone], A[gone, kept])
            smaller = Dynamics(A[kept, kept], B[kept], C[:, kept] + C[:, gone] @ at_rest, D)
            yield from integrating(form._replace(plant=smaller), form.integrators)


def shifted(form: StateForm, inputs: Array, samples: int) -> StateForm:
    """Return the form with a sample more or less of dead time at the marked inputs."""
    A, B, C, D = form.plant
    columns = np.append(inputs, False)
    B = B.copy()
    if samples > 0:
        B[:, columns] = A @ B[:, columns]
    plant = Dynamics(A, B, C, D * np.append(0 * inputs, 1))
    return form._replace(plant=plant, lags=form.lags + samples * inputs, feedthrough=False)


def other_dead_times(fit: StateSpaceFit, each: bool) -> Iterator[StateForm]:
    """Move all the inputs' dead times by a sample, or each one's."""
    form = fit.form
    q = len(form.lags)
    for inputs in np.eye(q, dtype=bool) if each else np.ones((1, q), bool):
        yield shifted(form, inputs, 1)
        if form.lags[inputs].all():
            yield shifted(form, inputs, -1)


def other_feedthrough(fit: StateSpaceFit) -> Iterator[StateForm]:
    form = fit.form
    if fit.problem.may_pass_through and not form.lags.any():
        yield shifted(form, np.zeros(len(form.lags), bool), 0)._replace(
            feedthrough=not form.feedthrough
        )


def other_load(fit: StateSpaceFit) -> Iterator[StateForm]:
    form = fit.form
    upsets = form.upsets
    level = upsets.sensors.mean()
    loads = [()] if upsets.load else [(level + math.log(s), LOAD_ANGLE) for s in _LOAD_SHARES]
    for load in loads:
        yield form._replace(upsets=upsets._replace(load=load))


def each_load_alone(fit: StateSpaceFit) -> Iterator[StateForm]:
    """Give the load at each input its own size. A spare mode would otherwise stand in for that."""
    form = fit.form
    if len(form.upsets.load) == 2 <= len(form.lags):
        size, angle = form.upsets.load
        yield form._replace(upsets=form.upsets._replace(load=(*[size] * len(form.lags), angle)))


def other_noises(fit: StateSpaceFit) -> Iterator[StateForm]:
    """Give the outputs' own noise more colour, or less."""
    form = fit.form
    upsets = form.upsets
    coloured = []
    for i, noise in enumerate(upsets.noises):
        rows = [residuals[i] for residuals in fit.residuals]
        guess = noise.raised()[0] if noise.order == 1 else noise
        coloured.append(guess if noise.order else first_order(rows, [Gaps(row) for row in rows]))
    yield form._replace(upsets=upsets._replace(noises=tuple(coloured)))
    for i, noise in enumerate(upsets.noises):
        if noise.order:
            noises = (*upsets.noises[:i], WHITE, *upsets.noises[i + 1 :])
            yield form._replace(upsets=upsets._replace(noises=noises))
