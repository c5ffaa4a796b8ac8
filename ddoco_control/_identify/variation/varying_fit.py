"""A process model of one output whose lags, dead times and gains vary with a signal ρ.

With ρ scaled to ±1 over its logged range, the logarithm of each is a polynomial in ρ. That takes
few unknowns, so any log that shows the plant across the range is enough, however ρ moves in it.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import lapack

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._numerics.normal import Normal, solve_definite
from ..fits import scoring
from ..fits.criterion import LEAST_VARIANCE, Criterion
from ..fits.noise import Noise
from ..fits.pieces import Piece
from ..fits.polynomials import FLOOR, from_differences, from_roots, roots
from ..fits.structure import Path, Structure, realised

DEGREE = 2  # of each polynomial
_PRIOR_DEVIATION = 1.0  # of a coefficient: at 1, a lag changes sevenfold over the range
_SLOWEST_RATE = 1e-6  # of a pole, in each sample
_FASTEST_RATE = 8.0
_NUDGE = 1e-5  # for a derivative
_SHORT = 0.05  # of the output, over which a bend has one slope
_LONGEST_STEP = 0.7  # in a logarithm
_FARTHEST = 1.2  # ρ is cut there, so that no polynomial is taken far beyond its range

Part = TypeVar("Part")


class Unknowns(NamedTuple, Generic[Part]):
    """Unless bent, the output is linear in the first three. The last five are the variation."""

    taps: Part  # of each path, in the basis of differences; the first is its gain
    offset: Part
    starts: Part  # each piece's initial state
    rates: Part  # the logarithm of each mode's speed, over that which it started with
    delays: Part  # of one more than each path's dead time
    dominant_profile: Part  # of the slowest mode's speed, or the integrator's
    other_profile: Part  # of the other modes' speed
    delay_profile: Part
    gain_profiles: Part  # of each path but ρ's own
    bend: Part  # of the steady state along ρ


class Setting(NamedTuple):
    """What stays the same while the unknowns move."""

    pieces: Sequence[Piece]  # of the one output
    criterion: Criterion
    stated_integrators: int
    values: Sequence[Array]  # ρ at each piece's readings
    structure: Structure  # of the linear fit from which this starts
    own_path: int | None  # the path from ρ, if that is a disturbance
    own_range: Array | None  # the middle of ρ's range and half its width, if ρ is this output
    degree: int  # at most `DEGREE`, and less than the number of ρ's levels

    def modes(self, denominator: int) -> Array:
        """Return its poles' logarithms, slowest first, with one of each complex pair."""
        poles = roots(self.structure.denominators[denominator]).astype(complex)
        poles = np.where(poles.imag == 0, np.maximum(poles.real, math.exp(-_FASTEST_RATE)), poles)
        modes = np.log(poles[poles.imag >= 0])
        return modes[np.argsort(-modes.real)]


class VaryingModel:
    """The model's equations, for any values of the unknowns."""

    def __init__(self, setting: Setting) -> None:
        structure = setting.structure
        self.setting = setting
        self.modes = [setting.modes(k) for k in range(len(structure.denominators))]
        paths = len(structure.paths)
        by_load = setting.own_path is not None
        bends = by_load or (setting.own_range is not None and not structure.integrators)
        sizes = Unknowns(
            taps=sum(path.taps for path in structure.paths),
            offset=1,
            starts=len(setting.pieces) * structure.order,
            rates=sum(map(len, self.modes)),
            delays=paths,
            dominant_profile=setting.degree,
            other_profile=1,
            delay_profile=setting.degree,
            gain_profiles=by_load * (paths - 1) * setting.degree,
            bend=bends * setting.degree,
        )
        ends = np.cumsum(sizes)
        self.spans = Unknowns(*(slice(end - n, end) for n, end in zip(sizes, ends, strict=True)))
        self.size = int(ends[-1])
        self.linear = self.spans.starts.stop
        self.varying = slice(self.spans.dominant_profile.start, None)
        self._bases = [_basis(values) for values in setting.values]

    def split(self, vector: Array) -> Unknowns[Array]:
        return Unknowns(*(vector[span] for span in self.spans))

    def _taps(self, x: Unknowns[Array]) -> list[Array]:
        return np.split(x.taps, np.cumsum([path.taps for path in self.setting.structure.paths]))

    def _poles(self, x: Unknowns[Array], denominator: int, basis: Array) -> list[Array]:
        """Return each mode's pole at these values of ρ."""
        first = sum(map(len, self.modes[:denominator]))
        poles = []
        for k, mode in enumerate(self.modes[denominator]):
            dominant = k == 0 and not self.setting.structure.integrators
            profile = _factor(x.dominant_profile if dominant else x.other_profile, basis)
            rate = (-mode.real * math.exp(x.rates[first + k]) * profile).clip(
                _SLOWEST_RATE, _FASTEST_RATE
            )
            poles.append(np.exp(rate * mode / -mode.real) if mode.imag else np.exp(-rate))
        return poles

    def _delay(self, x: Unknowns[Array], path: int, basis: Array) -> Array:
        return np.maximum(math.exp(x.delays[path]) * _factor(x.delay_profile, basis) - 1, 0.0)

    def _gain(self, x: Unknowns[Array], path: int, basis: Array) -> Array | float:
        own = self.setting.own_path
        if own is None or path == own:
            return 1.0
        profiles = x.gain_profiles.reshape(-1, self.setting.degree)
        return _factor(profiles[path - (path > own)], basis)

    def _bent(self, x: Unknowns[Array], output: Array) -> Array:
        """A curve that was fitted with fixed lags is a little off, and this mends it."""
        if self.setting.own_range is None or not len(x.bend):
            return output
        middle, half = self.setting.own_range
        return output + half * _bend(x.bend, (output - middle) / half)

    def runs(self, vector: Array) -> list[Array]:
        x = self.split(vector)
        starts = x.starts.reshape(len(self._bases), -1)
        return [
            self._run(x, piece, basis, start)
            for piece, basis, start in zip(self.setting.pieces, self._bases, starts, strict=True)
        ]

    def _run(self, x: Unknowns[Array], piece: Piece, basis: Array, start: Array) -> Array:
        structure = self.setting.structure
        drives = np.zeros((len(self.modes), piece.length))
        times = piece.start + np.arange(piece.length) - 1.0
        known = np.arange(piece.inputs.shape[1])
        for j, taps in enumerate(self._taps(x)[:-1]):
            signal = piece.inputs[j] - piece.inputs[j, 0]
            signal = np.convolve(signal, from_differences(taps))[: len(signal)]
            late = np.interp(times - self._delay(x, j, basis), known, signal)
            late += taps[0] * piece.inputs[j, 0]
            if j == self.setting.own_path:
                late += x.bend @ basis[1 : 1 + len(x.bend)]
            drives[structure.denominator_of(j)] += self._gain(x, j, basis) * late
        run = np.full(piece.length, x.offset[0])
        states = iter(start)
        for k, drive in enumerate(drives):
            for poles in self._poles(x, k, basis):
                drive = _lagged(poles, drive, next(states))
                if np.iscomplexobj(poles):
                    drive = _lagged(poles.conj(), drive, next(states)).real
            run += drive
        if structure.integrators:
            run = next(states) + np.cumsum(run * _factor(x.dominant_profile, basis))
        return self._bent(x, run)

    def steady(self, vector: Array, value: float) -> tuple[float, Array]:
        """Return the offset and the gains at ρ, before the bend; of an integrator's slope."""
        x = self.split(vector)
        basis = _basis(np.array([value]))
        taps = self._taps(x)[:-1]
        gains = [own[0] * np.ravel(self._gain(x, j, basis))[0] for j, own in enumerate(taps)]
        offset = x.offset[0]
        if self.setting.own_path is not None:
            offset += x.bend @ basis[1 : 1 + len(x.bend), 0]
        return float(offset), np.array(gains)

    def unbent(self, vector: Array, output: float) -> float:
        grid = output + np.linspace(-4, 4, 801)
        return float(np.interp(output, self._bent(self.split(vector), grid), grid))

    def plant(self, vector: Array, value: float, point: Array, per_unit: float) -> Delayed:
        """Return the linear plant at ρ and these steady inputs. `per_unit` is dρ by its signal."""
        structure, numerators = self.local(vector, value, point, per_unit)
        return realised(structure, numerators, 0.0).only(len(structure.paths))

    def local(
        self, vector: Array, value: float, point: Array, per_unit: float
    ) -> tuple[Structure, list[Array]]:
        """Return that plant as a process model, with its numerators."""
        x = self.split(vector)
        structure = self.setting.structure
        basis = _basis(np.array([value]))
        denominators = []
        for k in range(len(self.modes)):
            poles = np.concatenate([np.zeros(0), *self._poles(x, k, basis)])
            denominators.append(from_roots(np.append(poles, poles[poles.imag != 0].conj())))
        offset, gains = self.steady(vector, value)
        level = offset + gains @ point
        if structure.integrators:
            factor = _factor(x.dominant_profile, basis)[0]
        else:
            factor = np.diff(self._bent(x, level + np.array([-0.5, 0.5]) * _SHORT))[0] / _SHORT
        numerators = []
        paths = []
        for j, taps in enumerate(self._taps(x)[:-1]):
            taps = taps * self._gain(x, j, basis)
            if j == self.setting.own_path:  # ρ also acts through every other gain
                offset, gains = self.steady(vector, value + _NUDGE)
                taps[0] += (offset + gains @ point - level) / _NUDGE * per_unit
            F = denominators[structure.denominator_of(j)]
            numerators.append(factor * F.sum() * from_differences(taps))
            paths.append(Path(round(float(self._delay(x, j, basis)[0]), 2), len(taps)))
        return structure._replace(denominators=tuple(denominators), paths=tuple(paths)), numerators


def _basis(values: Array, farthest: float = _FARTHEST) -> Array:
    """Return Legendre's polynomials of ρ, from the first on."""
    return legendre.legvander(values.clip(-farthest, farthest), DEGREE + 1).T[1:].copy()


_BEND_GRID = np.linspace(-4, 4, 321)
_BEND_BASIS = _basis(_BEND_GRID, 2.0)  # a flat end of the curve reaches beyond the readings' range


def _bend(coefficients: Array, values: Array) -> Array:
    """Return what gives a curve the exponential of a polynomial for its slope."""
    slopes = _factor(coefficients, _BEND_BASIS)
    rises = (
        np.cumsum(np.append(0.0, slopes[1:] + slopes[:-1])) * (_BEND_GRID[1] - _BEND_GRID[0]) / 2
    )
    return np.interp(values, _BEND_GRID, rises - rises[len(rises) // 2] - _BEND_GRID)


def _factor(profile: Array, basis: Array) -> Array:
    return np.exp(profile @ basis[: len(profile)])


def _lagged(poles: Array, drive: Array, start: float) -> Array:
    """Return x_t = p_t x_(t-1) + (1 - p_t) v_t, as the solution of a bidiagonal system."""
    right = (1 - poles) * drive + FLOOR
    right[0] += poles[0] * start
    bands = np.zeros((2, len(right)), right.dtype, order="F")
    bands[1, :-1] = -poles[1:]
    solve = lapack.ztbtrs if np.iscomplexobj(right) else lapack.dtbtrs
    return solve(bands, right, uplo="L", diag="U")[0]


class VaryingFit:
    """The fit at one value of the unknowns. Unless it `varies`, the variation is held."""

    def __init__(self, form: VaryingModel, vector: Array, noise: Noise, varies: bool) -> None:
        self.form = form
        self.vector = vector
        self.noise = noise
        self.varies = varies
        self._gaps = [piece.gaps[0] for piece in form.setting.pieces]
        self._runs = form.runs(vector)
        pairs = zip(form.setting.pieces, self._runs, strict=True)
        self.errors = [piece.outputs[0] - run for piece, run in pairs]
        self._innovations = self._whitened(self.errors)
        self.count = sum(gaps.count for gaps in self._gaps)
        square = float(self._innovations @ self._innovations)
        self.variance = (square if math.isfinite(square) else 1e30) / self.count + LEAST_VARIANCE
        self._roughness = float(np.sum((vector[form.varying] / _PRIOR_DEVIATION) ** 2))
        self.loss = self.variance * math.exp(self._roughness / self.count)

    @classmethod
    def started(cls, form: VaryingModel, profiles: Array | float, noise: Noise) -> "VaryingFit":
        """Return the fit with the structure's poles and dead times, and the best linear part."""
        vector = np.zeros(form.size)
        form.split(vector).delays[:] = np.log1p(form.setting.structure.delays.clip(0.1))
        vector[form.varying] = profiles
        blank = cls(form, vector, noise, True)
        rows = blank.derivatives(np.arange(form.linear), 1.0)
        vector[: form.linear] = solve_definite(rows @ rows.T, rows @ blank._innovations, 1e-12)
        return cls(form, vector, noise, True)

    def but(self, noise: Noise, varies: bool) -> "VaryingFit":
        return VaryingFit(self.form, self.vector, noise, varies)

    @cached_property
    def score(self) -> float:
        """The priors on poles and dead times are those of the plant in the middle of the range."""
        form = self.form
        setting = form.setting
        stated = setting.stated_integrators
        unknowns = (form.size if self.varies else form.varying.start) + 2 * self.noise.order
        square = self.variance * self.count
        errors = scoring.Errors(
            setting.criterion, square, self.count, unknowns, self.errors, self.noise, stated > 0
        )
        point = np.zeros(len(setting.structure.paths))
        middle, _ = form.local(self.vector, 0.0, point, 1)
        evidence = scoring.Evidence(
            [errors],
            middle.poles,
            np.floor(middle.delays),
            lambda: form.plant(self.vector, 0.0, point, 1).undelayed(),
            integrators=(middle.integrators - stated, 0),
            complexity=self._roughness,
        )
        return scoring.score(evidence)

    def _whitened(self, rows: Sequence[Array]) -> Array:
        pairs = zip(rows, self._gaps, strict=True)
        return np.hstack([self.noise.innovations(own, gaps) for own, gaps in pairs])

    def derivatives(self, unknowns: Array, nudge: float) -> Array:
        steps = nudge * np.eye(self.form.size)[unknowns]
        moved = zip(*(self.form.runs(self.vector + step) for step in steps), strict=True)
        changes = [np.array(runs) - run for runs, run in zip(moved, self._runs, strict=True)]
        return self._whitened(changes) / nudge

    @cached_property
    def normal(self) -> Normal:
        """With the prior on the variation, and in units of the innovations' variance."""
        rows = self.derivatives(np.arange(self.form.size), _NUDGE)
        prior = np.zeros(self.form.size)
        prior[self.form.varying] = _PRIOR_DEVIATION**-2
        # A mode that is too fast to see must not take a long step for nothing.
        places = np.arange(self.form.size)
        linear = places < self.form.linear
        matrix = rows @ rows.T / self.variance + np.diag(prior + np.where(linear, 0.0, 1e-2))
        gradient = rows @ self._innovations / self.variance - prior * self.vector
        fixed = None if self.varies else places >= self.form.varying.start
        return Normal(matrix, gradient, linear, fixed)

    def stepped(self, step: Array) -> "VaryingFit":
        step = step / max(np.abs(step[self.form.linear :]).max() / _LONGEST_STEP, 1.0)
        return VaryingFit(self.form, self.vector + step, self.noise, self.varies)
