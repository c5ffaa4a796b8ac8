"""What each command does: a thin layer over the library."""

import argparse
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._analysis.response import ClosedLoopResponse
from .._analysis.simulation import closed_loop_response
from .._api.controller import DataDrivenOCOController
from .._api.scheduled import ScheduledController
from .._api.stabilizer import design_stabilizer
from .._base.checks import Array, per_signal, real_array
from .._base.files import write_atomically
from .._base.text import as_text, named
from .._behavior.behavior import Behavior
from .._behavior.plot import panel_count
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost
from .._costs.tariff import Tariff, tariff_rows
from .._data.files.reading import read_record
from .._data.record import Record
from .._design.constraints import Constraints
from .._design.limits import Limits
from .._design.plan.weights import Weights
from .thermal_day import HOURS, OUTDOORS, ThermalDay


def demo(options: argparse.Namespace) -> list[str]:
    figure, axes = _figure(9, options.plot)
    day = ThermalDay()
    print(
        "The paper's thermal day: five zones, three noisy sensors, one failing from 10:00 to 14:00."
    )
    for horizon in (10, 30):
        response = day.run(day.controller(horizon))
        print(
            f"  horizon {horizon}: cost {response.costs.sum():.0f}, regret "
            f"{response.regret[-1]:.1f}"
        )
        response.plot(ax=axes[1:], label=f"horizon {horizon}", time_unit="h")
    axes[0].plot(HOURS, day.prices, "k", lw=1)
    axes[0].set_ylabel("Energy price")
    axes[0].grid(True, alpha=0.3)
    (failing,) = axes[3].plot(
        response.t, response.measured_outputs[2], color="0.75", lw=0.4, zorder=0
    )
    axes[3].legend(
        [failing],
        ["its sensor, which\nfails from 10 to 14 h"],
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        fontsize="small",
        frameon=False,
    )
    for index, axis in enumerate(axes[1:]):
        axis.set_ylabel(f"{axis.get_ylabel()} ({'K' if index < 3 else 'heat flow'})")
    figure.suptitle(f"The thermal day. Temperatures are above the outdoor {OUTDOORS:g} °C.")
    _save(figure, options.plot)
    return []


def design(options: argparse.Namespace) -> list[str]:
    """Return the warnings that the report has already shown."""
    record = read_record(
        options.log, inputs=options.inputs, outputs=options.outputs,
        disturbances=options.disturbances, time=options.time, dt=options.dt,
        resample=options.resample,
    )  # fmt: skip
    for path in (options.plot, options.save, options.fmu, options.report):
        if path and path.exists() and path.samefile(Path(options.log).expanduser()):
            raise ValueError(f"{str(path)!r} is the log itself. Choose another file to write.")
    m = len(record.inputs)
    p = len(record.outputs)
    target = options.target
    if target:
        target = per_signal(
            target[0] if len(target) == 1 else target, record.output_labels, "--target"
        )
    cost: Cost = QuadraticCost(output_target=0.0 if target is None else target)
    if tariff := _tariff(options.price):
        cost = tariff if target is None else tariff + cost
    has_cost = target is not None or tariff is not None
    _check_format(options.plot)
    controller = _controller(record, options)
    panels = p + m + len(options.constraint)
    panels = panels if has_cost else panel_count(controller.behavior.identification)
    figure, axes = _figure(panels, options.plot, shared=has_cost)
    print(controller)
    if tariff:
        print(as_text("Tariff", tariff_rows(tariff)))
    unit = record.time_unit
    if has_cost:
        response = _what_if(controller, cost)
        rows = [
            ("final outputs", named(record.output_labels, response.y[:, -1])),
            ("final inputs", named(record.input_labels, response.u[:, -1])),
            ("least inputs", named(record.input_labels, response.u.min(axis=1))),
            ("largest inputs", named(record.input_labels, response.u.max(axis=1))),
        ]
        title = "What-if on the plant that the log implies, not a measurement"
        print(as_text(f"{title} ({len(response.t)} steps from the operating point)", rows))
        if options.plot:
            response.plot(ax=axes, label="what-if", time_unit=unit)
            figure.suptitle(title)
    elif options.plot:
        controller.behavior.plot(ax=axes, time_unit=unit)
    if options.plot:
        _save(figure, options.plot)
    if options.save:
        controller.save(options.save)
        print(f"Saved the controller to {options.save}")
    if options.c_code:
        print("Wrote", controller.generate_c(options.c_code, cost, precision=options.precision))
    if options.fmu:
        resting = QuadraticCost(output_target=controller.manifold.operating_point.outputs)
        print("Wrote", controller.generate_fmu(options.fmu, cost if has_cost else resting))
    if options.report:
        controller.save_report(options.report, cost if has_cost else None)
        print(f"Saved the report to {options.report}")
    return controller.behavior.notes


def _controller(record: Record, options: argparse.Namespace) -> DataDrivenOCOController:
    m = len(record.inputs)
    p = len(record.outputs)
    point = options.operating_point
    delay = _one_or_each(options.delay)
    fallback = _one_or_each(options.fallback)
    if np.size(delay) > m + len(record.disturbances) and np.size(delay) % p == 0:
        delay = np.reshape(delay, (p, -1))
    stated = {"delay": delay, "integrating": _one_or_each(options.integrating)}
    stated["operating_point"] = point and [
        point[:m],
        point[m : m + p],
        *filter(None, [point[m + p :]]),
    ]
    stated["cycle"] = options.cycle
    stated["curves"] = False if options.no_curves or options.stabilizer else None
    source: Record | Behavior = record
    if any(value is not None for value in stated.values()):
        source = Behavior(record, order=options.order, **stated)
    limits = Limits(
        _pairs(options.input_limits, m, "input"),
        _one_or_each(options.rate_limits),
        _pairs(options.output_limits, p, "output"),
        options.confidence,
        _one_or_each(options.ranks),
        _constraints(options.constraint),
        {label: [_range(word, "--levels") for word in words] for label, *words in options.levels},
        {label: _range(":".join(words), "--dwell") for label, *words in options.dwell},
    )
    plain = "order horizon step_size solver feedback replan peak_sensitivity jitter sensor_timeout"
    kind: Any = DataDrivenOCOController
    if options.schedule_by:
        kind = partial(ScheduledController, by=options.schedule_by)
    controller = kind(
        source,
        limits=limits,
        controlled=options.controlled,
        adapt=options.adapt or None,
        tolerance=options.tolerance,
        weights=options.weights and Weights(*options.weights),
        stabilizer=design_stabilizer(source) if options.stabilizer else None,
        move_weight=_one_or_each(options.move_weight),
        fallback=fallback if fallback in (None, "hold") else real_array(fallback, "--fallback"),
        **{name: getattr(options, name) for name in plain.split()},
    )
    if controller.snapshot.design.feedback.cycle:
        controller.reset(elapsed=float(record.dt))
    return controller


def _range(word: str, flag: str) -> Any:
    return _one_or_each(real_array(word.split(":"), flag).tolist())


def _constraints(given: list[list[str]]) -> Constraints:
    constraints = {}
    for name, *words in given:
        if len(words) < 4 or len(words) % 2 or name in constraints:
            raise ValueError(
                "--constraint takes a new name, LOW and HIGH, and then each label and its factor, "
                "as in: supply -inf 120 Q1 1 Q2 1."
            )
        low, high, *factors = real_array(words[:2] + words[3::2], "--constraint").tolist()
        constraints[name] = dict(zip(words[2::2], factors, strict=True)), low, high
    return constraints


def _tariff(given: list[list[str]]) -> Tariff | None:
    buy: dict[str, float] = {}
    sell: dict[str, float] = {}
    peak: dict[str, float] = {}
    for label, *words in given:
        if not 1 <= len(words) <= 3 or label in buy:
            raise ValueError("--price takes a new label, and one to three prices: BUY SELL PEAK.")
        for term, price in zip((buy, sell, peak), real_array(words, "--price"), strict=False):
            term[label] = price
    return Tariff(buy, sell, peak=peak) if given else None


def _one_or_each(values: list[Any] | None) -> Any:
    return values[0] if values and len(values) == 1 else values


def _pairs(bounds: list[float] | None, count: int, kind: str) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    if len(bounds) not in (2, 2 * count):
        raise ValueError(
            f"--{kind}-limits has {len(bounds)} values. Give LOW HIGH for all {kind}s, or such a "
            f"pair for each of the {count}."
        )
    low, high = np.broadcast_to(np.reshape(bounds, (-1, 2)), (count, 2)).T
    return low, high


def _what_if(controller: DataDrivenOCOController, cost: Cost) -> ClosedLoopResponse:
    steps = 3 * controller.horizon + 50 + 10 * round(1 / (controller.feedback or 1))
    return closed_loop_response(controller.behavior, controller, cost, steps)


def _figure(panels: int, path: Path | None, shared: bool = True) -> tuple[Figure, Any]:
    """Make a figure without pyplot, so that no display is needed."""
    _check_format(path)
    figure = Figure(figsize=(9.0, 1.0 + 1.4 * panels), layout="constrained")
    return figure, figure.subplots(panels, sharex=shared) if path else None


def _check_format(path: Path | None) -> None:
    formats = Figure().canvas.get_supported_filetypes()
    if path and path.suffix[1:].lower() not in {"", *formats}:
        raise ValueError(
            f"A plot cannot be saved as {path.suffix}. End its name in .png, .svg or .pdf."
        )


def _save(figure: Figure, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower() or "png", dpi=110)
    write_atomically({path: image.getvalue()})
    print(f"Saved the plot to {path}")
