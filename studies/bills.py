"""Constraints and tariffs on random plants, from noisy logs, for docs/results.md."""

import casadi
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import ddoco_control as dd
from benchmarks import economy
from tests.support.helpers import doubts_ignored, gain_of, random_plant, relative_error, with_noise

SEEDS = range(100, 112)
UNSEEN = range(140, 210)  # of the economy trial
FORMS = "sum of inputs", "equality", "rows with outputs", "ball", "tariff", "tariff and weights"
LABELS = ["u[0]", "u[1]", "u[2]", "y[0]", "y[1]"]


def optimum(gain, smooth, rows, sell, buy):
    """By SLSQP on the true gain, with a variable for each signal's share of the bill."""
    steady = np.vstack([np.eye(3), gain])
    paid = np.vstack([np.hstack([price[:, None] * steady, -np.eye(5)]) for price in (sell, buy)])
    constraints = [LinearConstraint(paid, ub=0)]
    if isinstance(rows, casadi.Function):
        constraints += [NonlinearConstraint(lambda v: float(rows(v[:3], gain @ v[:3])), -np.inf, 0)]
    elif rows:
        constraints += [
            LinearConstraint(np.pad(rows.A @ steady, ((0, 0), (0, 5))), rows.lb, rows.ub)
        ]
    return minimize(
        lambda v: smooth.value(v[:3], gain @ v[:3]) + v[3:].sum(), np.zeros(8), method="SLSQP",
        bounds=[(-1, 1)] * 3 + [(None, None)] * 5, constraints=constraints, options={"ftol": 1e-13},
    ).x[:3]  # fmt: skip


def job(form, random):
    smooth = dd.QuadraticCost(output_target=[1, -1], input_target=1.0, input_weight=1.0)
    rows = random.uniform(0.2, 1, (2, 5))
    if form.startswith("tariff"):
        sell = random.uniform(-0.6, 0.2, 5)
        smooth = smooth if "weights" in form else dd.QuadraticCost(output_weight=0)
        return smooth, None, sell, sell + random.uniform(0, 0.6, 5)
    if form == "ball":
        u, y = casadi.SX.sym("u", 3), casadi.SX.sym("y", 2)
        size = casadi.dot(casadi.DM(rows[0]), casadi.vertcat(u, y) ** 2)
        return smooth, casadi.Function("ball", [u, y], [size - 0.2]), np.zeros(5), np.zeros(5)
    of_inputs = rows[:1] * [1, 1, 1, 0, 0]
    sides = {"sum of inputs": (of_inputs, -0.2, 0.2), "equality": (of_inputs, 0.2, 0.2)}
    return smooth, LinearConstraint(*sides.get(form, (rows, -0.2, 0.2))), np.zeros(5), np.zeros(5)


def constrained_optima():
    """The final input's distance from the true optimum, in a range of ±1. The log has 2 % noise."""
    distances = {form: [] for form in FORMS}
    fits, excess, failures = [], 0.0, 0
    for seed in SEEDS:
        plant = random_plant(seed, 3, 3, 2)
        with doubts_ignored():
            behavior = dd.Behavior(with_noise(dd.collect(plant, 400, hold=4, seed=seed), 0.02))
        fits.append(relative_error(gain_of(behavior.to_statespace()), gain_of(plant)))
        for form in FORMS:
            smooth, rows, sell, buy = job(form, np.random.default_rng(seed))
            tariff = dd.Tariff(*(dict(zip(LABELS, one, strict=True)) for one in (buy, sell)))
            limits = dd.Limits((-1, 1), constraints=None if rows is None else {"own": rows})
            with doubts_ignored():
                controller = dd.DataDrivenOCOController(behavior, limits=limits)
                controller.reset(0)
                run = dd.closed_loop_response(
                    plant, controller, smooth + tariff if rows is None else smooth, 200
                )
            best = optimum(gain_of(plant), smooth, rows, sell, buy)
            distances[form].append(np.abs(run.inputs[:, -1] - best).max())
            failures += run.solver_failures
            if form in FORMS[:2]:
                values = rows.A[:, :3] @ run.inputs
                excess = max(excess, (values - rows.ub).max(), (rows.lb - values).max())
    figures = {"most by which a sum of inputs was passed": excess, "failed solves": failures}
    for name, values in ({"the fit's error in the gain": fits} | distances).items():
        figures |= {f"{name}, median": np.median(values), f"{name}, worst": np.max(values)}
    return figures


def shares(seeds):
    rows = economy.trial(map(economy.draw, seeds), economy.stored())
    figures = economy.figures(rows)
    for kind in dict.fromkeys(row["job"].kind for row in rows):
        own = [row for row in rows if row["job"].kind == kind]
        figures |= {f"{kind}, {key}": economy.figures(own)[key] for key in ("share", "step, ms")}
        figures[f"{kind}, least share"] = min(row["share"] for row in own)
    return figures


def fresh_economy_jobs():
    """No default was chosen on these seeds."""
    return shares(UNSEEN)


def economy_fits(seeds=UNSEEN):
    """The step responses' errors, and the logs whose integrators are not the plant's."""
    errors = []
    counts = {"given one that is not there": 0, "denied one that is": 0}
    for job in map(economy.draw, seeds):
        with doubts_ignored():
            behavior = dd.Behavior(economy.record_of(job), cycle=job.day * job.dt or None)
        errors.append(economy.response_error(job, behavior))
        true = np.sum(np.linalg.eigvals(job.A) == 1)
        counts["given one that is not there"] += behavior.integrators.sum() > true
        counts["denied one that is"] += behavior.integrators.sum() < true
    return {"median": np.median(errors), "worst": max(errors)} | counts
