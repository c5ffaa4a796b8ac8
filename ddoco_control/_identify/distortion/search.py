"""The moves to curves and lost motion. Each must earn its place, so a linear plant has none."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.constants import KNOTS
from ..._model.curves import Curve, Curves
from ..._model.lost_motion import KINDS, LostMotion, positions
from ..._numerics.normal import refine, solve_definite
from ..fits.criterion import DECISIVE
from ..fits.noise import WHITE, first_order
from ..fits.pieces import Piece
from ..fits.transfer import ProcessFit
from ..selection.climb import Move, best, climb
from .bent_fit import BentFit, Start
from .slips import likeliest_slips

_WITHIN_REACH = 50.0  # a curve that scores this much worse may yet win with lost motion
_LEAST_BEND = 1.4  # the steepest quarter's slope over the flattest's: a loop hardly feels less
_FEWEST_LEVELS = 3  # a signal with fewer values shows no curve
_WIDTHS = np.geomspace(0.004, 0.15, 24)  # of lost motion, as shares of the input's range
_FINER_WIDTHS = np.geomspace(0.85, 1 / 0.85, 31)  # stick and slip depend finely on the width
_PAST_KEPT = 50  # samples of the inputs before a piece, beyond its dead time


class Distortion(NamedTuple):
    """Of the scaled signals: each input loses motion first, and is then bent."""

    lost_motion: tuple[LostMotion, ...]
    curves: Curves

    def __bool__(self) -> bool:
        return bool(self.lost_motion or self.curves)

    def positions(self, inputs: Array) -> Array:
        for own in self.lost_motion:
            inputs = own.applied(inputs)
        return inputs

    def undone(self, piece: Piece) -> Piece:
        """Return the signals of the linear plant within."""
        of_outputs = self.curves.of(slice(len(piece.inputs), None))
        inputs = self.curves.linearised(self.positions(piece.inputs))
        return Piece(inputs, of_outputs.linearised(piece.outputs), piece.start)


class Trial(NamedTuple):
    fit: BentFit
    lost_motion: tuple[LostMotion, ...]
    commands: list[list[Array]]  # the logged inputs of each output's pieces

    @property
    def distortion(self) -> Distortion:
        return Distortion(self.lost_motion, self.fit.curves)

    @property
    def score(self) -> float:
        return self.fit.score + DECISIVE * (len(self.lost_motion) + len(self.fit.curves.bent))

    def refitted(self, starts: Sequence[Start], curves: Curves, steps: int) -> "Trial":
        return self._replace(fit=refine(BentFit(starts, curves), steps))

    def with_lost_motion(self, lost_motion: tuple[LostMotion, ...]) -> "Trial":
        distortion = Distortion(lost_motion, self.fit.curves)
        starts = []
        for start, commands in zip(self.fit.starts, self.commands, strict=True):
            pieces = [
                Piece(distortion.positions(command), piece.outputs, piece.start)
                for command, piece in zip(commands, start.task.pieces, strict=True)
            ]
            starts.append(start._replace(task=start.task._replace(pieces=pieces)))
        return self._replace(lost_motion=lost_motion).refitted(starts, self.fit.curves, 6)


def trial_of(fits: Sequence[ProcessFit], logged: Sequence[Piece], given: Distortion) -> Trial:
    """Return the trial of process models that were fitted with this distortion undone."""
    starts = []
    commands = []
    for i, fit in enumerate(fits):
        longest = int(fit.task.longest.max()) + _PAST_KEPT
        pieces = [piece.of_output(i) for piece in fit.kept(logged)]
        pieces = [piece.cropped(longest) for piece in pieces]
        commands.append([piece.inputs for piece in pieces])
        pieces = [Piece(given.positions(one.inputs), one.outputs, one.start) for one in pieces]
        predicted = [piece.gaps[0].bridged(piece.outputs[0]) for piece in pieces]
        starts.append(Start(fit.task._replace(pieces=pieces), fit.structure, predicted))
    return Trial(BentFit(BentFit(starts, given.curves).starts, given.curves), given[0], commands)


def improved(trials: Sequence[Trial], m: int, may_bend: bool) -> Trial:
    """Return the best distortion from any of these starts."""
    straight = [_with_best_lost_motion(trial, m) for trial in trials]
    straight += [_lost_motion_in_free_run(trials[-1], m), _with_slips(trials[-1], m)]
    found = best(straight)
    if may_bend:
        found = _with_best_curves(found, trials, m)
    # Lost motion on too simple a model may yet win, once the dynamics are searched again.
    near = [one for one in straight if one.lost_motion and one.score < found.score + DECISIVE]
    return found if found.distortion or not near else best(near)


def _with_best_curves(plain: Trial, trials: Sequence[Trial], m: int) -> Trial:
    starts = [plain, trials[-1]] if plain.lost_motion else trials
    bent = [one for trial in starts for one in _with_curves(trial, m)]
    if not bent:
        return plain
    # A curve on each side can mimic lost motion, so the fewest curves also get their chance at it.
    fewest = min(bent, key=lambda one: (len(one.fit.curves.bent), one.score))
    finalists = [best(bent)] + [fewest] * (fewest is not best(bent))
    finalists = [one for one in finalists if one.score < plain.score + _WITHIN_REACH]
    return best(
        [plain, *(_without_idle_curves(_with_best_lost_motion(one, m)) for one in finalists)]
    )


def polished(trial: Trial, m: int) -> Trial:
    """Return the distortion fitted again, now that the dynamics are better known."""
    trial = trial.refitted(trial.fit.starts, trial.fit.curves, 10)
    return _without_idle_curves(_with_best_lost_motion(trial, m))


def _lost_motion_in_free_run(trial: Trial, m: int) -> Trial:
    """Search with no noise model, since one that was fitted to lost motion hides it.

    On ramps it also passes for a lag, so the search is repeated as the dynamics come right.
    """
    curves = trial.fit.curves
    found = climb(trial.refitted(_white(trial.fit), curves, 8), _lost_motion_moves(m))
    if not found.lost_motion:
        return trial
    return best([found, found.refitted(_coloured(found.fit), curves, 8)])


def _with_slips(trial: Trial, m: int) -> Trial:
    """Try stiction together with the dead time at which its slips show."""
    for j in range(m):
        output = _most_moved(trial, j)
        fit = trial.fit.fits[output]
        slips = likeliest_slips(fit, j, [inputs[j] for inputs in trial.commands[output]])
        if slips is None:
            continue
        starts = _white(trial.fit)
        structure = starts[output].structure
        if fit.task.shortest[j] < fit.task.longest[j]:
            path = structure.paths[j]._replace(delay=slips.delay, fractional=True)
            starts[output] = starts[output]._replace(structure=structure.with_path(j, path))
        found = trial.refitted(starts, trial.fit.curves, 0)
        found = found.with_lost_motion((*trial.lost_motion, LostMotion(j, "stiction", slips.width)))
        trial = best([trial, _lost_motion_in_free_run(found, m)])
    return trial


def _with_best_lost_motion(trial: Trial, m: int) -> Trial:
    return climb(trial, _lost_motion_moves(m), rounds=1)


def _lost_motion_moves(m: int) -> list[Move[Trial]]:
    return [partial(_other_lost_motion, j) for j in range(m)]


def _other_lost_motion(j: int, trial: Trial) -> list[Trial]:
    """Give this input each lost motion that promises a gain, and take away any that it has."""
    others = tuple(own for own in trial.lost_motion if own.input != j)
    options = [(*others, own) for own in _promising_lost_motion(trial, j)]
    options += [others] * (others != trial.lost_motion)
    return [trial.with_lost_motion(option) for option in options]


def _most_moved(trial: Trial, j: int) -> int:
    """Return the output on which an input's effect is clearest."""
    gains = [fit.gains() for fit in trial.fit.fits]
    return int(np.argmax([abs(gain[j]) / (deviation[j] + 1e-100) for gain, deviation in gains]))


def _promising_lost_motion(trial: Trial, j: int) -> list[LostMotion]:
    """Return the best width of each kind that promises a gain, on the output that it moves most."""
    bent = trial.fit
    output = _most_moved(trial, j)
    fit = bent.fits[output]
    commands = [inputs[j] for inputs in trial.commands[output]]
    curve = bent.curves.each[j] or np.asarray
    own = np.hstack(fit.jacobians)[fit.normal.free]

    def losses(kind: str, widths: Array) -> Array:
        """Were the model linear in its unknowns. The first is for the input as it is now."""
        changes = []
        for part, command in zip(fit.parts, commands, strict=True):
            moved = curve(positions(command, kind, widths)) - part.piece.inputs[j]
            changes.append(part.as_innovations(part.answer(j, fit.numerators()[j], moved)))
        errors = bent.innovations[output] - np.pad(np.hstack(changes), ((1, 0), (0, 0)))
        along = own @ errors.T
        explained = np.sum(along * solve_definite(own @ own.T, along, 1e-10), axis=0)
        return fit.count * np.log(np.maximum(np.sum(errors**2, axis=1) - explained, 1e-100))

    found = []
    for kind in KINDS:
        widths = _WIDTHS * np.ptp(np.concatenate(commands))
        now, *coarse = losses(kind, widths)
        refining = any(one[:2] == (j, kind) for one in trial.lost_motion)
        if now - min(coarse) < DECISIVE / 2 and not refining:
            continue
        widths = _FINER_WIDTHS * widths[np.argmin(coarse)]
        found.append(LostMotion(j, kind, float(widths[losses(kind, widths)[1:].argmin()])))
    return found


def _straight_curves(trial: Trial, m: int) -> list[Curve | None]:
    """Return a straight line over each input's and output's logged range."""
    starts = trial.fit.starts
    inputs = np.hstack([piece.inputs for piece in starts[0].task.pieces])
    outputs = [np.hstack([one.outputs[0] for one in start.task.pieces]) for start in starts]
    lines: list[Curve | None] = []
    for signal, values in enumerate([*inputs, *outputs]):
        levels = np.unique(values[np.isfinite(values)])
        measured_load = m <= signal < len(inputs)
        knots = np.linspace(levels[0], levels[-1], KNOTS)
        free = len(levels) >= _FEWEST_LEVELS and not measured_load
        lines.append(Curve.through(knots, np.ones(KNOTS), 0.0) if free else None)
    return lines


def _with_curves(trial: Trial, m: int) -> list[Trial]:
    """Try the promising curves of the inputs, of the outputs, and of both.

    A steady state cannot tell a bent valve from a bent sensor, so each side gets its own start.
    """
    lines = Curves(_straight_curves(trial, m))
    if not lines:
        return []
    # A noise model that has been fitted to a curve's error hides it, so the first steps have none.
    white = _white(trial.fit)
    gains = BentFit(trial.fit.starts, lines).promises()
    promising = {i for (i, _), gain in zip(lines.bent, gains, strict=True) if gain > 0}
    of_inputs = {signal for signal in promising if signal < m}
    sides = {frozenset(side) for side in (of_inputs, promising - of_inputs, promising) if side}
    trials = []
    for side in sorted(sides, key=sorted):
        curves = Curves([line if i in side else None for i, line in enumerate(lines.each)])
        rough = refine(BentFit(white, curves), 8)
        found = trial.refitted(_coloured(rough), rough.curves, 8)
        if found.score > trial.score - DECISIVE:  # the noise may have needed the model that it had
            found = best([found, trial.refitted(trial.fit.starts, rough.curves, 8)])
        trials.append(_without_idle_curves(found))
    return [one for one in trials if one.fit.curves]


def _white(fit: BentFit) -> list[Start]:
    return [s._replace(structure=s.structure._replace(noise=WHITE)) for s in fit.starts]


def _coloured(fit: BentFit) -> list[Start]:
    starts = []
    for start, errors in zip(fit.starts, fit.errors, strict=True):
        noise = first_order(errors, [piece.gaps[0] for piece in start.task.pieces])
        starts.append(start._replace(structure=start.structure._replace(noise=noise)))
    return starts


def bend_of(curve: Curve) -> float:
    """Return the slope of the steepest quarter of the logged range over that of the flattest."""
    rises = np.diff(curve(np.linspace(curve.knots[0], curve.knots[-1], 9)))
    quarters = rises[:-1] + rises[1:]
    return float(quarters.max() / quarters.min())


def _without_idle_curves(trial: Trial) -> Trial:
    while idle := [i for i, curve in trial.fit.curves.bent if bend_of(curve) < _LEAST_BEND]:
        kept = [None if i in idle else curve for i, curve in enumerate(trial.fit.curves.each)]
        trial = trial.refitted(trial.fit.starts, Curves(kept), 6)
    return trial
