"""What a release promises, as runs that any later version must repeat.

Run with the release itself on the path, this writes the expected values:

    python -m tests.release.scenarios FOLDER

Run it with the oldest CasADi that is allowed, since CasADi cannot read a later version's pickles.
"""

import argparse
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import casadi
import control
import numpy as np

import ddoco_control as dd
from ddoco_control._cli import commands as _cli
from tests.support.helpers import random_plant, with_load, with_noise

RUNS, STEPS = 96, 50


def interface():
    """Every public name, with the arguments of those that can be called."""

    def arguments(thing):
        try:
            found = inspect.signature(thing).parameters.values()
        except (TypeError, ValueError):
            return []
        return [[one.name, one.kind.name, one.default is one.empty] for one in found]

    names = {name: getattr(dd, name) for name in dd.__all__}
    names |= {f"plants.{name}": getattr(dd.plants, name) for name in dd.plants.__all__}
    for name, owner in list(names.items()):
        if inspect.isclass(owner):
            ours = [c for c in owner.__mro__ if c.__module__.startswith("ddoco_control")]
            for member in (k for c in ours for k in [*vars(c), *inspect.get_annotations(c)]):
                if not member.startswith("_"):
                    names[f"{name}.{member}"] = getattr(owner, member, None)
    return {name: arguments(thing) for name, thing in names.items()}


def flags():
    parser = _cli._parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: sorted(flag for action in one._actions for flag in action.option_strings)
        for name, one in ({"ddoco": parser} | commands.choices).items()
    }


def curved_cost(m, p):
    u, y, r = casadi.SX.sym("u", m), casadi.SX.sym("y", p), casadi.SX.sym("r", p)
    value = casadi.sum1(casadi.sqrt(1 + (y - r) ** 2)) + casadi.sumsqr(u) / 20
    return dd.CasadiCost(casadi.Function("cost", [u, y, r], [value]))


def run_on_exact_record(seed, **overrides):
    """The inputs of a loop with a random set of the released options, and every kind of event."""
    random = np.random.default_rng([seed, 7])

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    n, m, p, measured = one_of(2, 3, 4), one_of(1, 2, 3), one_of(1, 2), one_of(0, 0, 1)
    unstable = seed % 8 == 7
    plant = random_plant(
        seed, n, m + measured, p, feedthrough=one_of(False, True), radius=1.02 if unstable else 0.8
    )
    record = dd.collect(plant, 200, seed=seed)
    record = with_load(record) if measured else record
    options = {
        "order": one_of(None, n + 1),
        "horizon": one_of(None, 9, 14),
        "step_size": one_of(None, None, 0.3),
        "weights": one_of(None, dd.Weights(), dd.Weights(0.3, 2, 1)),
        "feedback": one_of(None, 0, 0.05, 0.3),
        "replan": one_of(False, True),
    }
    if unstable:
        options["stabilizer"] = dd.design_stabilizer(record)
    elif seed % 2:
        options["solver"] = one_of(None, "pinv", "casadi")
    else:
        options["limits"] = dd.Limits(
            one_of(None, (-0.6, 0.8), (-0.6, 0.8)), one_of(None, 0.25), one_of(None, (-2.0, 1.5))
        )
    controller = dd.DataDrivenOCOController(record, **options | overrides)
    start = one_of("none", "rest", "past", "regularized")
    if start == "rest":
        controller.reset(np.full(m, 0.2))
    elif start != "none":
        weight = 0.5 if start == "regularized" and not unstable else None
        controller.reset(past=record[:12], regularization=weight)
    curved = curved_cost(m, p) if one_of(False, False, False, True) else None
    x, inputs = random.normal(size=n), []
    for t in range(STEPS):
        if t % 12 == 0:
            r, weight = random.uniform(-2, 2, p), one_of(0.0, 0.1, 0.25, 1.0)
            load = random.uniform(-0.3, 0.3, measured)
            cost = (
                curved.at(r) if curved else dd.QuadraticCost(output_target=r, input_weight=weight)
            )
        applied = np.full(m, 0.1) if 30 <= t < 33 else None
        acting = np.append(controller.input if applied is None else applied, load)
        y = plant.C @ x + plant.D @ acting + 0.01 * random.normal(size=p)
        y[random.random(p) < 0.1] = np.nan
        x = plant.A @ x + plant.B @ acting
        inputs.append(
            controller.step(y, cost, disturbance=load if measured else None, applied=applied)
        )
    return np.array(inputs)


def drive(controller, first, steps):
    """Feed readings and costs that depend on the step's number alone."""
    record, inputs = controller.behavior.records[0], []
    for t in range(first, first + steps):
        y = np.sin(t / 3 + np.arange(len(record.outputs)))
        y[0] = np.nan if t % 7 == 0 else y[0]
        cost = dd.QuadraticCost(
            output_target=2.0 * (t // 12 % 2) - 0.5, input_weight=0.3 + 0.2 * np.sin(t // 4)
        )
        load = np.cos(t / 5) if len(record.disturbances) else None
        inputs.append(controller.step(y, cost, disturbance=load))
    return np.array(inputs)


def drive_within_the_log(controller, steps):
    """Feed the log's own readings, since a curve or a schedule does little outside its range."""
    record, inputs = controller.behavior.records[0], []
    for t in range(0, steps * (len(record) // steps), len(record) // steps):
        cost = dd.QuadraticCost(output_target=record.outputs[:, -1 - t])
        load = record.disturbances[:, t] if len(record.disturbances) else None
        inputs.append(controller.step(record.outputs[:, t], cost, disturbance=load))
    return np.array(inputs)


def drive_pid(controller, steps):
    loops = np.arange(len(controller.input))
    cost = dd.QuadraticCost(output_target=0.5)
    return np.array([controller.step(np.sin(t / 3 + loops), cost) for t in range(steps)])


def things_to_store():
    plant = random_plant(0, 3, 3, 2, radius=0.8)
    exact = dd.collect(plant, 120, seed=0)
    noisy = with_load(with_noise(exact, 0.02, offsets=(0.1, 1)))
    tank = control.ss([[1.0, 0.2], [0, 0.6]], [[0.0], [1.0]], [[1.0, 0.0]], 0, 1.0)
    level, rough = (dd.collect(tank, 120, noise=noise, seed=0) for noise in (0, 0.02))
    limits, design = dd.Limits((-0.5, 0.7), 0.2, (-3, 3)), dd.DataDrivenOCOController
    controllers = {
        "exact": design(exact),
        "exact_limits": design(exact, limits=limits, weights=dd.Weights(1, 2, 3), feedback=0.1),
        "exact_stabilizer": design(level, stabilizer=dd.design_stabilizer(level), feedback=0.1),
        "noisy": design(noisy),
        "noisy_limits": design(noisy, limits=limits, replan=True),
        "noisy_stabilizer": design(rough, stabilizer=dd.design_stabilizer(rough), replan=True),
        "baseline": dd.GradientFlowController(exact, step_size=0.002, limits=dd.Limits((-1, 1))),
    }
    for controller in controllers.values():
        drive(controller, 0, 15)
    controllers["noisy_fresh"] = design(noisy, limits=limits)
    controllers["moving"] = design(exact, step_size=0.3)
    controllers["moving"].reset(past=exact[:9])
    paper = design(exact, order=3, horizon=6, step_size=1.0, weights=dd.Weights())
    cost = dd.QuadraticCost(output_target=[1, 2], input_weight=0.5, input_price=[0.1, 0, 0])
    response = dd.closed_loop_response(plant, paper, cost, 20)
    return controllers | {
        "exact_behavior": paper.behavior,
        "noisy_behavior": controllers["noisy_limits"].behavior,
        "unused_behavior": dd.Behavior(noisy),
        "level_behavior": dd.Behavior(level),
        "manifold": controllers["noisy"].manifold,
        "level_manifold": dd.Behavior(level).manifold,
        "steady_state": paper.manifold.optimum(cost),
        "record": noisy,
        "quadratic_cost": cost,
        "casadi_cost": curved_cost(3, 2).at([1, 2]),
        "limits": limits,
        "weights": dd.Weights(1, 2, 3),
        "response": response,
        "model_check": dd.check_against_model(paper, plant),
        "regret_bound": dd.regret_bound(response, paper, plant),
    }


def use(thing):
    """Numbers that show a stored thing at work."""
    kind = type(thing).__name__  # the first release lacks some of these classes
    if kind == "PidController":
        parts = [drive_pid(thing, 25)]
    elif kind == "Comparison":
        parts = [thing.table.replace(np.inf, -1.0).fillna(-2.0), thing.plot().axes.size]
    elif kind == "Curve":
        parts = [thing(np.linspace(0, 100, 21))]
    elif hasattr(thing, "step"):
        bent = any(getattr(thing.behavior, "input_curves", ())) or kind == "ScheduledController"
        parts = [drive_within_the_log(thing, 25) if bent else drive(thing, 15, 25)]
    elif isinstance(thing, dd.Behavior):
        parts = [thing.order, thing.fit(), thing.held_out_fit, use(thing.manifold)]
        parts.append(np.abs(thing.to_statespace()(0.5j)))
        if np.abs(thing.to_statespace().poles()).max() < 0.99:
            parts.append(use(dd.DataDrivenOCOController(thing, feedback=0.1, replan=True)))
    elif isinstance(thing, dd.SteadyStateManifold):
        best = thing.optimum(dd.QuadraticCost(output_target=1, input_weight=0.1))
        parts = [*best, *thing.operating_point, thing.gain_std, thing.disturbance_gain]
    elif isinstance(thing, dd.Record):
        parts = [thing.inputs, thing.disturbances, thing[3:9].outputs, thing.dt]
    elif hasattr(thing, "gradient"):
        parts = [thing.value([1, 2, 3], [4, 5]), thing.gradient([1, 2, 3], [4, 5])]
    elif isinstance(thing, dd.ClosedLoopResponse):
        plant = random_plant(0, 3, 3, 2, radius=0.8)
        paper = dd.DataDrivenOCOController(
            dd.collect(plant, 120, seed=0), order=3, horizon=6, step_size=1.0, weights=dd.Weights()
        )
        parts = [
            thing.to_pandas(),
            len(thing.plot().axes),
            dd.regret_bound(thing, paper, plant).E_0,
        ]
    elif isinstance(thing, dd.RegretBound):
        parts = [thing.bound, thing.plot().lines[0, 0][0].get_ydata()]
    elif isinstance(thing, dd.ModelCheck):
        parts = [thing.passed, len(str(thing))]
    elif isinstance(thing, dd.Limits):
        parts = [thing.inputs, thing.rates, thing.outputs]
    elif isinstance(thing, dd.Margins):
        parts = [thing.peak_sensitivity, thing.gain_margin, thing.plot().axes.size]
    elif isinstance(thing, dd.Preview):
        parts = [thing.output_target, *thing.output_limits]
    else:
        parts = list(thing if isinstance(thing, tuple) else vars(thing).values())
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


def write_release(folder, things, run, runs):
    warnings.simplefilter("ignore", dd.DesignWarning)
    folder = Path(folder)
    folder.mkdir()
    (folder / "interface.json").write_text(json.dumps({"names": interface(), "flags": flags()}))
    expected = {f"run{seed}": run(seed) for seed in range(runs)}
    for name, thing in things().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if hasattr(thing, "save"):
            thing.save(folder / f"{name}.{'csv' if isinstance(thing, dd.Record) else 'ddoco'}")
        expected[name] = use(thing)
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    write_release(sys.argv[1], things_to_store, run_on_exact_record, RUNS)
