"""Plants, loops and independent answers that the studies and the tests share."""

import contextlib
import warnings
from pathlib import Path

import control
import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear, minimize

import ddoco_control as dd

LOGS = Path(__file__).resolve().parents[3] / "shared" / "logs"
SANITIZED = [
    "cc",
    "-std=c99",
    "-O1",
    "-g",
    "-fsanitize=address,undefined",
    "-fno-sanitize-recover=all",
]


def random_plant(seed, states=4, inputs=2, outputs=2, *, feedthrough=False, radius=None):
    random = np.random.default_rng(seed)
    A = random.normal(size=(states, states))
    A *= (radius or random.uniform(0.4, 0.95)) / np.abs(np.linalg.eigvals(A)).max()
    B, C = random.normal(size=(states, inputs)), random.normal(size=(outputs, states))
    return control.ss(A, B, C, feedthrough * random.normal(size=(outputs, inputs)), 1.0)


def any_plant(seed, most_states=7):
    random = np.random.default_rng([seed, 1])
    sizes = int(random.integers(1, most_states + 1)), *map(int, random.integers(1, 4, 2))
    return random_plant(seed, *sizes, feedthrough=bool(random.integers(2)))


def gain_of(plant):
    return plant.C @ np.linalg.solve(np.eye(plant.nstates) - plant.A, plant.B) + plant.D


def relative_error(found, true):
    return np.linalg.norm(found - true, 2) / np.linalg.norm(true, 2)


def with_noise(record, level, seed=0, offsets=(0.0, 0.0)):
    """Add white noise of `level` times each output's spread, and offsets to inputs and outputs."""
    noise = np.random.default_rng([seed, 2]).normal(size=record.outputs.shape)
    outputs = record.outputs + level * record.outputs.std(axis=1, keepdims=True) * noise
    return dd.Record(
        record.inputs + offsets[0],
        outputs + offsets[1],
        record.dt,
        input_labels=record.input_labels,
        output_labels=record.output_labels,
    )


def with_load(record, loads=1):
    """Declare a record's last inputs to be measured disturbances."""
    return dd.Record(
        record.inputs[:-loads], record.outputs, record.dt, disturbances=record.inputs[-loads:]
    )


@contextlib.contextmanager
def doubts_ignored():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dd.DesignWarning)
        yield


def run(plant, controller, costs, *, noise=None, state=None):
    """The plain loop, on the controller itself. Return its inputs and the true outputs."""
    x = np.zeros(plant.nstates) if state is None else state
    u, inputs, outputs = controller.input, [], []
    for t, cost in enumerate(costs):
        y = plant.C @ x + plant.D @ u
        inputs.append(u)
        outputs.append(y)
        x = plant.A @ x + plant.B @ u
        u = controller.step(y if noise is None else y + noise[:, t], cost)
    return np.array(inputs).T, np.array(outputs).T


def jumping_costs(seed, outputs, jumps, every=40, size=3.0, input_weight=0.1):
    targets = np.random.default_rng([seed, 3]).uniform(-size, size, (jumps, outputs))
    costs = [
        dd.QuadraticCost(output_target=target, input_weight=input_weight) for target in targets
    ]
    return [cost for cost in costs for _ in range(every)]


def best_input(gain, cost, inputs=(-np.inf, np.inf), outputs=None):
    """The optimal steady input, by SciPy on the true gain."""
    m, steady = gain.shape[1], np.vstack([np.eye(gain.shape[1]), gain])
    rows = []
    if outputs is not None:
        rows = [
            {
                "type": "ineq",
                "fun": lambda u: np.append(gain @ u - outputs[0], outputs[1] - gain @ u),
            }
        ]
    best = np.zeros(m)
    for _ in range(2):  # SLSQP can stop short, and then goes on from there
        best = minimize(
            lambda u: cost.value(u, gain @ u),
            best,
            jac=lambda u: steady.T @ cost.gradient(u, gain @ u),
            method="SLSQP",
            bounds=[inputs] * m,
            constraints=rows,
            options={"ftol": 1e-15, "maxiter": 500},
        ).x
    return best


def mpc_cost(plant, costs, horizon, limit=np.inf):
    """The accumulated cost of an MPC on the true model that also learns each cost a step late."""
    A, B, C, m = plant.A, plant.B, plant.C, plant.ninputs
    power = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    unforced = np.vstack([C @ power[k] for k in range(1, horizon + 1)])
    forced = np.block(
        [[C @ power[i - j] @ B * (i >= j) for j in range(horizon)] for i in range(horizon)]
    )
    x, u, total = np.zeros(len(A)), np.zeros(m), 0.0
    for cost in costs:
        total += cost.value(u, C @ x)
        x = A @ x + B @ u
        rows = np.vstack([forced, np.sqrt(cost.input_weight) * block_diag(*[np.eye(m)] * horizon)])
        wanted = np.append(
            np.tile(cost.output_target, horizon) - unforced @ x, np.zeros(m * horizon)
        )
        u = lsq_linear(rows, wanted, (-limit, limit), method="bvls").x[:m]
    return total
