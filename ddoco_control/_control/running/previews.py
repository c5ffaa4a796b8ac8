"""The steps of one controller that look ahead, and its plan as signals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._checks import Array, warn
from ..._costs.general import Cost
from ..._costs.preview import Outlook, Preview, Reader, matched_preview, samples_of
from ..design.design import Design
from ..design.options import check_may_be_limited
from ..limits import Bounds
from .algorithm import Algorithm
from .runners import Runner, Running, not_taken, runner_for

_TIME_CONSTANTS = 3


class Previews:
    """Reads a controller's previews, and keeps a runner for them that shares its state."""

    def __init__(self, running: Running, design: Design) -> None:
        prediction = design.prediction
        self._running = running
        self._record = design.record
        self._horizon = design.settings.horizon
        self._reader = Reader(
            prediction.m, prediction.p, prediction.disturbances, self._horizon + 1
        )
        s = design.equations.layout.split(running.vector)
        m = prediction.m
        self._latest = s.readings[prediction.p :]
        self._limits = (s.low[m:], s.high[m:])
        self._limited = np.zeros(prediction.p, bool)
        # A plan that lasts several time constants loses nothing by what lies beyond it.
        sees_enough = self._horizon >= _TIME_CONSTANTS * design.dominant_time
        self._told = design.settings.longest_horizon is not None and sees_enough
        self._runner: Runner | None = None

    def quick_step(self, longest: int | None) -> Callable[..., Any]:
        """Return the step that takes unchecked arguments, once a checked one has gone before."""
        may_cut = self._told and self._horizon >= (longest or 0)
        return partial(self._runner.step_ahead, may_cut) if self._runner else not_taken

    def forget(self) -> None:
        if self._runner:
            self._runner.forget()

    def _read(self, preview: Preview, cost: Cost, known: Array | None) -> Outlook | None:
        present = self._latest if known is None else np.where(np.isnan(known), self._latest, known)
        matched = matched_preview(preview, self._record)
        return self._reader.outlook(matched, cost, present, *self._limits)

    def horizon_for(self, preview: Preview, cost: Cost, longest: int) -> int:
        """Return the horizon that shows a plan all of the preview's changes, up to `longest`."""
        if self._horizon < longest and (samples := samples_of(preview)) > self._horizon + 1:
            self._read(preview, cost, None)
            if self._reader.cut:
                return min(samples - 1, longest)
        return self._horizon

    def outlook(self, preview: Preview, cost: Cost, known: Array | None) -> Outlook | None:
        outlook = self._read(preview, cost, known)
        if self._reader.cut and not self._told:
            self._told = True
            warn(
                f"The preview's `{self._reader.cut}` still changes after the horizon of "
                f"{self._horizon} samples, and is cut there. A longer `horizon` would see it."
            )
        return outlook

    def runner(self, design: Design, outlook: Outlook) -> Runner:
        """Return a runner whose QP has rows for every output that a preview has limited."""
        if self._runner is not None and self._limited.all():
            return self._runner
        limited = (
            self._limited
            | np.isfinite(outlook.low).any(axis=1)
            | np.isfinite(outlook.high).any(axis=1)
        )
        if self._runner is None or (limited != self._limited).any():
            design = with_output_rows(design, limited)
            self._runner = runner_for(Algorithm(design, previews=True), self._running)
            self._limited = limited
        return self._runner


def with_output_rows(design: Design, limited: Array) -> Design:
    """Return the design with some finite limit on these outputs. The values come with each step."""
    if not limited.any():
        return design
    settings = design.settings
    m = design.prediction.m
    low, high, rates = settings.bounds or Bounds.none(m, len(limited))
    bounds = Bounds(np.append(low[:m], np.where(limited, 0.0, low[m:])), high, rates)
    check_may_be_limited(bounds, settings.solver, settings.stabilizer)
    return design.in_service(bounds=bounds)


def planned_signals(design: Design, vector: Array) -> Array:
    """Return the (inputs, disturbances, outputs) of the plan, in the user's units."""
    prediction = design.prediction
    layout = design.equations.layout
    depth = design.settings.horizon + 1
    s = layout.split(vector)
    m = prediction.m
    z = prediction.origin + design.equations.forecast[:-1] @ vector[: layout.linear]
    z = prediction.curves.in_user_units(z.T).T
    z[0, :m] = s.input
    scaled = s.disturbance + s.forecast.reshape(depth, len(s.disturbance))
    return np.hstack(
        [z[:, :m], prediction.disturbance_origin + prediction.disturbance_scale * scaled, z[:, m:]]
    ).T
