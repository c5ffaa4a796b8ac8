"""The studies of the test that sizes itself, for docs/results.md."""

import random

import numpy as np
import tclab

import ddoco_control as dd
from benchmarks import field, lab
from tests.support.helpers import doubts_ignored


def rig_of(job):
    """The job's plant with all its flaws, and its output limited to 10 to 90 % of its span."""
    plant, noise = field.Plant(job, 50.0), np.random.default_rng([job.seed, 3])
    now = {"u": 50.0, "load": 0.0}

    def advance():
        if job.flaw == "drift":
            now["load"] += job.size * noise.normal() / np.sqrt(2 * job.pace)
            now["load"] -= now["load"] / (4 * job.pace)
        plant.step(now["u"], now["load"])

    return dd.Rig(
        lambda: job.offset + job.span * plant.read(noise),
        lambda u: now.update(u=u[0]),
        1.0,
        inputs=["u"],
        outputs=["y"],
        limits=dd.Limits((0, 100), outputs=tuple(sorted(job.offset + job.span * np.r_[0.1, 0.9]))),
        safe_input=50,
        wait=advance,
    )


def tested(job):
    """Return the test's length in `pace`, and the error of a design from it; NaN if it failed."""
    try:
        with doubts_ignored():
            record = rig_of(job).experiment(50)
            controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)))
            controller.reset(50.0)
            return len(record) / job.pace, field.run(job, field.law_of(job, controller))[0]
    except (dd.Trip, ValueError):
        return np.nan, np.nan


def tested_jobs(seeds=range(0, 160, 2)):
    best = field.stored()
    lengths, errors = np.transpose([tested(field.draw(seed)) for seed in seeds])
    ratios = errors / [best[seed][0] for seed in seeds]
    return {
        "trips and refusals": np.isnan(ratios).mean(),
        "error": np.exp(np.nanmean(np.log(ratios))),
        "bad": np.mean(ratios > 2),
        "median length": np.nanmedian(lengths),
    }


def lab_rig(job, room=1.5):
    """A plant of the lab trial with its flaws, and its outputs limited to ±1.5 large setpoints."""
    plant, noise = lab.Plant(job), np.random.default_rng([job.seed, 4])
    p, m = len(job.C), job.B.shape[1]
    u, load = np.zeros((2, m))

    def advance():
        if job.flaw == "drift":
            load[:] += 0.005 * np.sqrt(job.period / 10) * noise.normal(size=m)
            load[:] -= load * job.period / 20
        plant.step(u + load)

    ends = np.sort(job.output_spans * (job.output_offsets + [[-room], [room]]), axis=0)
    middle = job.input_span * job.input_offset
    return dd.Rig(
        lambda: job.output_spans * (job.output_offsets + plant.read(noise)),
        lambda given: np.copyto(u, given / job.input_span - job.input_offset),
        1.0,
        inputs=[f"u[{j}]" for j in range(m)],
        outputs=[f"y[{i}]" for i in range(p)],
        limits=dd.Limits((middle - job.input_span, middle + job.input_span), outputs=tuple(ends)),
        safe_input=middle,
        wait=advance,
    )


def old_controller(job):
    """The gentle LQG of the trial's logs, as a function of the readings."""
    old = lab.Lqg((job.A, 1.1 * job.B, job.C), job.period, np.log([[10.0, 0.3, 3.0, 0.3, 20.0]]))
    u = np.zeros(job.B.shape[1])

    def law(y):
        u[:] = old(y / job.output_spans - job.output_offsets, u, np.zeros(len(y)))[0]
        return job.input_span * (job.input_offset + u)

    return law


def tested_rig(job, controller):
    """Return the test's length over that of the trial's log, and the error of a design from it."""
    try:
        with doubts_ignored():
            record = lab_rig(job).experiment(
                job.input_span * job.input_offset, controller=controller
            )
            designed = dd.DataDrivenOCOController(record, limits=lab.record(job)[1])
            return len(record) / len(lab.log(job)[0]), lab.play(job, designed)["error"]
    except (dd.Trip, ValueError):
        return np.nan, np.nan


def _tested_rigs(seeds, kinds):
    best, rows = lab.stored(), []
    for job in map(lab.draw, seeds):
        if lab.KINDS[job.seed % len(lab.KINDS)] in kinds:
            length, error = tested_rig(job, old_controller(job) if kinds is lab.UNSTABLE else None)
            rows.append((length, error / (best.get(job.seed) or lab.best_lqg(job))[0]))
    lengths, ratios = np.transpose(rows)
    return {
        "jobs": len(rows),
        "no trip or refusal": np.isfinite(ratios).mean(),
        "error": np.exp(np.nanmean(np.log(ratios.clip(max=10)))),
        "lost": np.sum(ratios >= 10),
        "median length": np.nanmedian(lengths),
    }


def unstable_rigs(seeds=range(1560, 1680)):
    """Under the trial's old controller. No default was chosen on these seeds, nor on the next."""
    return _tested_rigs(seeds, lab.UNSTABLE)


def marginal_rigs(seeds=range(1560, 1680)):
    """In open loop."""
    return _tested_rigs(seeds, lab.MARGINAL)


def board_rig(seed=0):
    random.seed(seed)  # the simulator's noise
    board, clock = tclab.TCLabModel(synced=False), iter(np.arange(3.0, 1e6, 3.0))
    board.update(0.0)
    return dd.Rig(
        lambda: [board.T1, board.T2],
        lambda u: (board.Q1(u[0]), board.Q2(u[1])),
        3.0,
        inputs=["Q1", "Q2"],
        outputs=["T1", "T2"],
        limits=dd.Limits(inputs=(0, 100), outputs=(0, 80)),
        safe_input=0,
        wait=lambda: board.update(next(clock)),
    )


def unknown_board(count=5):
    """From a cold board to both setpoints: the test's minutes, and the error over the last five."""
    minutes, errors = [], []
    for seed in range(count):
        rig = board_rig(seed)
        record = rig.experiment(start=30)
        controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)))
        run = rig.run(controller, dd.QuadraticCost(output_target=[45, 35]), 400)
        minutes.append(len(record) * record.dt / 60)
        errors.append(np.abs(run.outputs[:, -100:].T - [45, 35]).max())
    return {"minutes": max(minutes), "largest error": max(errors)}
