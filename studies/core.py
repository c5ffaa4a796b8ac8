"""The studies of exact records, limits and the paper's claims. The tests run a sample of each."""

import contextlib
import gc
import io
import random
import tracemalloc

import control
import numpy as np
from scipy.signal import lfilter

import ddoco_control as dd
from ddoco_control._data.systems import equations
from tests.control.test_algorithm_1 import WEIGHTS as KINDS_OF_Q
from tests.control.test_algorithm_1 import difference
from tests.support.helpers import (
    LOGS,
    any_plant,
    best_input,
    doubts_ignored,
    gain_of,
    jumping_costs,
    mpc_cost,
    random_plant,
    relative_error,
    run,
    with_load,
    with_noise,
)
from tests.support.printed_algorithm import PrintedAlgorithm

WEIGHTS = {
    "I": dd.Weights(1, 0, 0),
    "U": dd.Weights(0, 1, 0),
    "Y": dd.Weights(0, 0, 1),
    "stack": dd.Weights(0.3, 2, 1),
    "matrix": 140,
    "semidefinite matrix": 5,
}


def printed_formulas(count=10, weights=tuple(WEIGHTS)):
    """The largest difference from the paper's formulas, in inputs and noise estimates."""
    worst = dict.fromkeys(("pinv", "casadi"), 0.0)
    for seed in range(count):
        states, m, p = [(3, 2, 2), (4, 3, 1), (3, 1, 2), (5, 3, 2)][seed % 4]
        plant, n, mu = random_plant(seed, states, m, p, feedthrough=seed % 3 != 1), states + 2, 7
        record, costs = (
            dd.collect(plant, 140 + 2 * n + mu, seed=seed),
            jumping_costs(seed, p, 4, 10),
        )
        generator = np.random.default_rng(seed)
        for Q in map(WEIGHTS.get, weights):
            Q = generator.normal(size=(Q, 140)) if isinstance(Q, int) else Q
            for solver in worst:
                printed, x = PrintedAlgorithm(record, n, mu, 0.5, Q), np.ones(states)
                with doubts_ignored():
                    ours = dd.DataDrivenOCOController(
                        record, order=n, horizon=mu, step_size=0.5, weights=Q, solver=solver
                    )
                for cost in costs:
                    y = plant.C @ x + plant.D @ ours.input + generator.normal(size=p)
                    x = plant.A @ x + plant.B @ ours.input
                    gaps = (
                        ours.step(y, cost) - printed.step(y, cost),
                        ours.noise_estimate - printed.noise_estimate,
                    )
                    worst[solver] = max(worst[solver], np.abs(np.concatenate(gaps)).max())
    return worst


def algorithm_1(seeds=range(5000, 5200)):
    return {
        solver: max(difference(seed, KINDS_OF_Q[seed % 4], solver, seed % 3) for seed in seeds)
        for solver in ("pinv", "casadi")
    }


def convergence(count=100):
    """With no option given: the distance from the optimum, in each signal's own unit."""
    errors = []
    for seed in range(count):
        base, generator = any_plant(seed), np.random.default_rng(seed)
        per_u, per_y = (
            10 ** generator.uniform(-3, 3, size) for size in (base.ninputs, base.noutputs)
        )
        plant = control.ss(
            base.A, base.B / per_u, per_y[:, None] * base.C, per_y[:, None] * base.D / per_u, 1.0
        )
        controller = dd.DataDrivenOCOController(dd.collect(plant, 400, amplitude=per_u, seed=seed))
        target, gain = generator.normal(size=base.noutputs), gain_of(base)
        cost = dd.QuadraticCost(
            output_weight=per_y**-2, input_weight=0.1 * per_u**-2, output_target=target * per_y
        )
        u, y = run(plant, controller, [cost] * (5 * controller.horizon + 100))
        best = np.linalg.solve(gain.T @ gain + 0.1 * np.eye(base.ninputs), gain.T @ target)
        errors.append(
            np.abs(np.append(u[:, -1] / per_u - best, y[:, -1] / per_y - gain @ best)).max()
        )
    return {"within 1e-5": int(np.sum(np.array(errors) < 1e-5)), "worst": max(errors)}


def ready_plants():
    errors = {}
    for name in ("heater_board", "quadruple_tank", "thermal_zones", "wood_berry"):
        plant = getattr(dd.plants, name)()
        controller, gain = (
            dd.DataDrivenOCOController(dd.collect(plant, 400, seed=0)),
            gain_of(plant),
        )
        cost = dd.QuadraticCost(output_target=1.0, input_weight=0.01)
        u, y = run(plant, controller, [cost] * (5 * controller.horizon + 100))
        best = np.linalg.solve(gain.T @ gain + 0.01 * np.eye(plant.ninputs), gain.sum(axis=0))
        errors[name] = np.abs(np.append(u[:, -1] - best, y[:, -1] - gain @ best)).max()
    return errors


def noisy_gain(count=5):
    """The thermal plant's gain error, from 1000 samples with offsets."""
    plant, result = dd.plants.thermal_zones(), {}
    for decibels in (40, 20):
        records = (
            with_noise(
                dd.collect(plant, 1000, hold=10, seed=s), 10 ** (-decibels / 20), s, (2.0, 20.0)
            )
            for s in range(count)
        )
        errors = [
            relative_error(dd.Behavior(record, order=5).manifold.gain, gain_of(plant))
            for record in records
        ]
        result |= {f"{decibels} dB median": np.median(errors), f"{decibels} dB worst": max(errors)}
    return result


def error_bars(count=40):
    """How often the true gain is within two error bars; every other record has coloured noise."""
    result = {}
    for order_given in (True, False):
        scores = []
        for seed in range(count):
            plant = any_plant(seed, 5) if seed % 4 < 2 else dd.plants.quadruple_tank()
            record = dd.collect(plant, 600, hold=5, seed=seed)
            noise = np.random.default_rng([seed, 4]).normal(size=record.outputs.shape)
            noise = lfilter([1.0], [1.0, -0.9 * (seed % 2)], noise)
            outputs = (
                3
                + record.outputs
                + 0.1 * noise / noise.std() * record.outputs.std(axis=1, keepdims=True)
            )
            with doubts_ignored():
                found = dd.Behavior(
                    dd.Record(record.inputs, outputs), order=plant.nstates if order_given else None
                ).manifold
            try:
                scores.extend(((found.gain - gain_of(plant)) / found.gain_std).ravel())
            except ValueError:  # taken for an integrator, which counts as a miss
                scores.extend([np.inf] * gain_of(plant).size)
        name = "order given" if order_given else "order chosen"
        result[f"{name}: covered"] = np.mean(np.abs(scores) < 2)
        result[f"{name}: too wide by"] = 0.6745 / np.median(
            np.abs(scores)
        )  # a normal variable's median size
    return result


def loads_and_experiments():
    plant, cost = random_plant(1, 4, 3, 2, radius=0.8), dd.QuadraticCost(output_target=[1.0, -1.0])
    unmeasured = dd.DataDrivenOCOController(dd.collect(plant[:, :2], 200, seed=0), feedback=0.05)
    lost = np.where(np.random.default_rng(0).random((2, 800)) < 0.2, np.nan, 0.0)
    first = dd.closed_loop_response(
        plant, unmeasured, cost, measurement_noise=lost, disturbances=0.7
    )
    measured = dd.DataDrivenOCOController(with_load(dd.collect(plant, 300, seed=0)), feedback=0)
    second = dd.closed_loop_response(
        plant, measured, cost, disturbances=0.7 * (np.arange(200) >= 50)
    )
    records, generator = [], np.random.default_rng(0)
    for _ in range(12):
        run_ = control.forced_response(
            plant[:, :2], np.arange(40), generator.normal(size=(2, 40)), generator.normal(size=4)
        )
        records.append(dd.Record.from_response(run_))
    return {
        "unmeasured load": np.abs(first.outputs[:, -1] - cost.output_target).max(),
        "measured load": np.abs(second.outputs[:, -1] - cost.output_target).max(),
        "twelve experiments": relative_error(
            dd.DataDrivenOCOController(records).manifold.gain, gain_of(plant)[:, :2]
        ),
    }


def tanks(strength):
    """Johansson's four tanks with Torricelli's law, in absolute volts and centimetres."""
    area, outlet = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    pumped = strength * np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]

    def flow(_, level, u, __):
        out = outlet * np.sqrt(2 * 981 * np.maximum(level, 0))
        return (pumped @ u - out + np.append(out[2:], [0, 0])) / area

    return control.nlsys(
        flow, lambda _, level, u, __: 0.5 * level[:2], inputs=2, outputs=2, states=4
    )


def pendulum(strength):
    """A damped pendulum held out by a torque."""
    return control.nlsys(
        lambda _, x, u, __: [x[1], strength * u[0] - np.sin(x[0]) - 0.6 * x[1]],
        lambda _, x, u, __: x[:1],
        inputs=1,
        outputs=1,
        states=2,
    )


def nonlinear_plants(fit=dd.Behavior):
    """The offset after the plant's gain has changed by a tenth, with no option given."""
    cases = {
        "tanks": (tanks, 5.0, [12.4, 12.7, 1.8, 1.4], (2.5, 3.5), [6.8, 6.0]),
        "pendulum": (pendulum, 0.25, [0.5, 0.0], (0.35, 0.6), [0.7]),
    }
    offsets = {}
    for name, (plant, dt, start, (low, high), setpoint) in cases.items():
        inputs = dd.excitation(len(setpoint), 600, low=low, high=high, hold=8, seed=0)
        update, output, _ = equations(plant(1.0), dt)
        states = [np.array(start)]
        for t in range(599):
            states.append(update(t, states[-1], inputs[:, t]))
        outputs = np.array([output(0, x, inputs[:, 0]) for x in states]).T
        with doubts_ignored():
            controller = dd.DataDrivenOCOController(
                fit(with_noise(dd.Record(inputs, outputs, dt), 0.03))
            )
        for strength in (0.9, 1.1):
            response = dd.closed_loop_response(
                plant(strength),
                controller,
                dd.QuadraticCost(output_target=setpoint),
                700,
                initial_state=start,
            )
            offsets[f"{name} at {strength}"] = np.abs(response.outputs[:, -1] - setpoint).max()
    return offsets


def endurance(steps=1_000_000):
    """Drift and memory, with noise, lost readings and more inputs than the cost pins down."""
    plant, cost, result = (
        random_plant(2, 4, 3, 2, radius=0.8),
        dd.QuadraticCost(output_target=[1.0, -1.0]),
        {},
    )
    for name, limits in (("free", None), ("limited", dd.Limits(inputs=(-2, 2), rates=0.3))):
        controller = dd.DataDrivenOCOController(
            dd.collect(plant, 300, seed=0), feedback=0.05, replan=True, limits=limits
        )
        generator, x, means, memory = (
            np.random.default_rng(0),
            np.zeros(4),
            np.zeros((10, 5)),
            np.zeros(10),
        )
        tracemalloc.start()
        for tenth in range(10):
            for _ in range(steps // 10):
                u, y = controller.input, plant.C @ x
                x, means[tenth] = (
                    plant.A @ x + plant.B @ u,
                    means[tenth] + np.append(u, y) / (steps // 10),
                )
                controller.step(
                    np.where(
                        generator.random(2) < 0.02, np.nan, y + 0.05 * generator.normal(size=2)
                    ),
                    cost,
                )
            gc.collect()  # empties Python's own free lists
            memory[tenth] = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        result |= {
            f"{name}: drift": np.abs(means[-1] - means[1]).max(),
            f"{name}: bytes gained": memory[-1] - memory[1],
        }
    return result


def limits(count=60):
    """The worst excess over each limit, and over the constrained optimum that SLSQP finds."""
    worst, failures = np.zeros(5), 0
    for seed in range(count + 1):
        plant = any_plant(seed) if seed else dd.plants.thermal_zones()
        behavior, gain = dd.Behavior(dd.collect(plant, 400, seed=seed)), gain_of(plant)
        size = np.abs(gain).sum(axis=1).max() * np.random.default_rng(seed).uniform(0.2, 0.6)
        costs = jumping_costs(seed, plant.noutputs, 3, 30, 5 * size)
        costs += costs[-1:] * 300
        for outputs in (None, (-size, size)):
            best = best_input(gain, costs[-1], (-1, 1), outputs)
            for replan in (False, True):
                controller = dd.DataDrivenOCOController(
                    behavior, replan=replan, limits=dd.Limits((-1, 1), 0.2, outputs)
                )
                u, y = run(plant, controller, costs)
                excess = [
                    np.abs(u).max() - 1,
                    np.abs(np.diff(u)).max() - 0.2,
                    np.abs(y).max() / size - 1 if outputs else 0.0,
                    np.linalg.norm(u[:, -1] - best) / np.linalg.norm(best),
                    costs[-1].value(u[:, -1], y[:, -1]) / costs[-1].value(best, gain @ best) - 1,
                ]
                worst, failures = np.maximum(worst, excess), failures + controller.solver_failures
    return dict(
        zip(("input", "rate", "output", "final input", "final cost"), worst, strict=True)
    ) | {"failures": failures}


def against_mpc(count=10):
    """Accumulated cost over that of an MPC on the true model."""
    result = {}
    for name, limit in (("free", np.inf), ("limited", 0.5)):
        totals = []
        for seed in range(count):
            plant, costs = random_plant(seed, 5, 5, 3), jumping_costs(seed, 3, 10)
            bounds = dd.Limits(inputs=(-limit, limit))
            controller = dd.DataDrivenOCOController(
                dd.collect(plant, 400, seed=seed), horizon=10, replan=True, limits=bounds
            )
            totals.append(
                [
                    dd.closed_loop_response(plant, controller, costs).costs.sum(),
                    mpc_cost(plant, costs, 10, limit),
                ]
            )
        ours, theirs = np.transpose(totals)
        result |= {
            f"{name}: all": ours.sum() / theirs.sum(),
            f"{name}: worst": (ours / theirs).max(),
        }
    return result


def heater_board(logs=LOGS):
    """Designed from the real log, and run on the tclab simulator from cold."""
    from examples.heater_board import read_log, run_board

    random.seed(0)  # the simulator's noise
    with doubts_ignored(), contextlib.redirect_stdout(io.StringIO()):
        record, setpoint = read_log(logs / "tclab_random.txt"), np.array([48.0, 38.0])
        powers, readings = run_board(dd.DataDrivenOCOController(record), [setpoint] * 600)
        limited = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)), replan=True)
        heaters, cold = run_board(limited, [setpoint] * 400 + [[95, 90]] * 300 + [setpoint] * 400)
    errors = cold - setpoint[:, None]
    return {
        "no options: offset": np.abs(readings[:, -100:].mean(axis=1) - setpoint).max(),
        "no options: heater deviation": powers[:, -400:].std(axis=1).max(),
        "overshoot": errors[:, :400].max(),
        "error after 6 minutes": np.abs(errors[:, 120:400]).max(),
        "offset on return": np.abs(errors[:, -100:].mean(axis=1)).max(),
        "beyond limits": max(-heaters.min(), heaters.max() - 100),
        "failures": limited.solver_failures,
    }


def regret(count=50):
    """The reported regret against one from the true gain, and against Theorem 2."""
    mismatch, looseness = 0.0, []
    for seed in range(count):
        plant, generator = any_plant(seed, 5), np.random.default_rng(seed)
        gain, costs = gain_of(plant), jumping_costs(seed, plant.noutputs, 4, 25, input_weight=0.5)
        options = {
            "order": plant.nstates + seed % 2,
            "horizon": plant.nstates + 4,
            "step_size": 1.0,
        }
        with doubts_ignored():
            controller = dd.DataDrivenOCOController(
                dd.collect(plant, 200, seed=seed), weights=dd.Weights(), **options
            )
        noise, start = (
            generator.normal(size=(plant.noutputs, 100)),
            generator.normal(size=plant.nstates),
        )
        response = dd.closed_loop_response(
            plant, controller, costs, initial_state=start, measurement_noise=noise
        )
        true = 0.0
        for cost, u, y in zip(costs, response.inputs.T, response.outputs.T, strict=True):
            best = np.linalg.solve(
                gain.T @ gain + 0.5 * np.eye(plant.ninputs), gain.T @ cost.output_target
            )
            true += cost.value(u, y) - cost.value(best, gain @ best)
        mismatch = max(mismatch, abs(response.regret[-1] / true - 1))
        looseness.append(dd.regret_bound(response, controller, plant).bound / abs(true))
    return {
        "mismatch": mismatch,
        "least": min(looseness),
        "median": np.median(looseness),
        "most": max(looseness),
    }


UNSTABLE = {
    "pole at 1.03": control.ss([[1.03, 0.2], [0, 0.6]], [[0.1], [1.0]], [[1.0, 0.3]], 0, 1.0),
    "integrator": control.ss([[1.0, 0.2], [0, 0.6]], [[0.0], [1.0]], [[1.0, 0.0]], 0, 1.0),
}


def unstable_plants():
    errors, cost = {}, dd.QuadraticCost(output_target=2.0, input_weight=0.5, input_target=0.3)
    for name, plant in UNSTABLE.items():
        record = dd.collect(plant, 150, seed=0)
        controller = dd.DataDrivenOCOController(record, stabilizer=dd.design_stabilizer(record))
        u, y = run(plant, controller, [cost] * 250, state=np.array([0.5, -0.5]))
        held = (
            0.0 if name == "integrator" else 1 / gain_of(plant).item()
        )  # the input that holds y = 1
        best = (2.0 + 0.5 * 0.3 * held) / (1 + 0.5 * held**2)
        errors[name] = max(abs(y[0, -1] - best), abs(u[0, -1] - held * best))
    return errors


def block_diagram():
    """An interconnection against the plain loop, with every extension and feedthrough."""
    plant = random_plant(4, 3, 3, 2, feedthrough=True)
    plant.update_names(inputs=["u[0]", "u[1]", "d[0]"])
    record, bounds = with_load(dd.collect(plant, 300, seed=0)), dd.Limits((-0.8, 0.8), 0.3, (-2, 2))
    controller = dd.DataDrivenOCOController(record, limits=bounds, feedback=0.1, replan=True)
    costs, load = jumping_costs(0, 2, 3, 25), 0.3 * np.sin(np.arange(75) / 9)
    plain = dd.closed_loop_response(plant, controller, costs, initial_state=1.0, disturbances=load)
    names = ["u[0]", "u[1]", "y[0]", "y[1]"]
    diagram = control.interconnect(
        [plant, controller.to_iosys(costs[0])], inputs=["r[0]", "r[1]", "d[0]"], outputs=names
    )
    given = np.vstack([np.transpose([cost.output_target for cost in costs]), load])
    start = np.append(np.ones(3), np.zeros(diagram.nstates - 3))
    first, second = (
        control.input_output_response(diagram, np.arange(75.0), given, start).outputs
        for _ in range(2)
    )
    return {
        "from the plain loop": np.abs(first - np.vstack([plain.u, plain.y])).max(),
        "between two runs": np.abs(first - second).max(),
    }
