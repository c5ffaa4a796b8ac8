"""The studies of preview and supervision, for docs/results.md. The tests run a sample of each."""

import copy
import gc
import tracemalloc

import control
import numpy as np
from scipy.signal import lfilter

import ddoco_control as dd
from benchmarks import batch
from ddoco_control._cli.thermal_day import ThermalDay
from examples import house
from tests.support.helpers import doubts_ignored, random_plant, with_load, with_noise

from .feedback import designs


class Rig:
    """A batch process under a copy of its controller, with the log's noise and any fault."""

    def __init__(self, process, controller, seed, limit=None):
        self.controller, self.plant = copy.deepcopy(controller), process.plant()
        self.size = controller.behavior.records[0].outputs.std()
        self.random, self.reading = np.random.default_rng(seed), 0.0
        self.controller.set_limits(limit and dd.Limits(inputs=(-limit, limit)))
        self.controller.reset(0.0)

    def run(self, steps, setpoint=0.0, load=0.0, gain=1.0, frozen=False, manual=None):
        """Return the status at each step. The setpoint is in standard deviations of the log."""
        controller, statuses = self.controller, []
        setpoints, loads = np.broadcast_to(setpoint, steps), np.broadcast_to(load, steps)
        costs = {r: dd.QuadraticCost(output_target=r * self.size) for r in np.unique(setpoints)}
        noises = 0.03 * self.size * self.random.normal(size=steps)
        for cost, load, noise in zip(map(costs.get, setpoints), loads, noises, strict=True):
            y = self.plant(gain * (controller.input[0] if manual is None else manual) + load)
            self.reading = self.reading if frozen else y + noise
            controller.step(self.reading, cost, applied=manual)
            statuses.append(controller.status)
        return np.array(statuses)


def false_alarms(every=1, steps=1_000_000):
    """Setpoint steps, loads of the log's size, saturation, manual mode and a wrong gain."""
    alarms, taken, count = 0, 0, len(list(batch.processes())[::every])
    for k, (process, controller) in enumerate(designs(every, batch.log, 13)):
        random = np.random.default_rng([k, 9])
        for gain, limit in (
            (0.75, None),
            (1.25, None),
            (0.75, 1.2),
            (1.25, 1.2 if process.integrating else 0.5),
        ):
            rig, setpoint, load, statuses = Rig(process, controller, k, limit), 0.0, 0.0, ["ok"]
            while len(statuses) < steps / count / 4:
                event, manual = random.integers(5), None
                setpoint = random.uniform(-1.5, 1.5) if event < 2 else setpoint
                load = (
                    random.uniform(-1, 1) * (0.8 if process.integrating and limit else 1)
                    if event in (2, 3)
                    else load
                )
                manual = random.uniform(-0.5, 0.5) if event == 4 else None
                with doubts_ignored():
                    statuses += rig.run(
                        random.integers(30, 300), setpoint, load, gain, manual=manual
                    ).tolist()
            alarms += np.count_nonzero(
                np.diff(np.array(statuses) != "ok", prepend=False) & (np.array(statuses) != "ok")
            )
            taken += len(statuses)
    return {"false alarms": alarms, "steps": taken}


def cycles(every=1):
    """False alarms under square setpoints with a wrong gain, and cyclic or wandering loads."""
    alarms, runs, time = {"within reach": 0, "near a limit": 0}, 0, np.arange(800)
    for k, (process, controller) in enumerate(designs(every, batch.log, 14)):
        random, gain = np.random.default_rng([k, 10]), abs(process.response([1e-4])[0])
        size = controller.behavior.records[0].outputs.std()
        for half in (12, 20, 35, 60):  # samples; the plants' pace is 20
            square, sine = 1.0 - 2 * (time // half % 2), np.sin(np.pi * time / half)
            wander = lfilter([0.15], [1, -0.95], random.normal(size=len(time)))
            signals = [(size * square, 0.0, 1.25), (size * square, 0.0, 0.75)]
            signals += [(0.0, load, 1.0) for load in (0.7 * square, 0.7 * sine, wander)]
            cases = [("within reach", limit, *one) for limit in (None, 1.0) for one in signals]
            if not process.integrating:
                cases += [("near a limit", 1.0, at * gain, 0.5 * sine, 1.0) for at in (0.8, 1.2)]
            for name, limit, setpoints, loads, factor in cases:
                rig = Rig(process, controller, k, limit)
                with doubts_ignored():
                    statuses = rig.run(len(time), setpoints / size, loads, factor)
                alarms[name], runs = alarms[name] + np.any(statuses != "ok"), runs + 1
    return alarms | {"runs": runs}


def faults(every=1):
    """The time to the alarm, in `pace`, of a fault that comes with a setpoint step."""
    times = {}
    for k, (process, controller) in enumerate(designs(every, batch.log, 13)):
        margin = dd.check_margins(controller, dd.QuadraticCost()).gain_margin[0]
        margin = margin if margin > 1 else 4.0
        kinds = {"dead": {"gain": 0.0}, "reversed": {"gain": -1.0}, "frozen": {"frozen": True}}
        for name, fault in (kinds | {"oscillating": {"gain": 1.5 * margin}}).items():
            for limit in (None, 3.0):
                rig = Rig(process, controller, k, limit)
                rig.run(100)
                with doubts_ignored():
                    alarmed = rig.run(20 * process.pace, 1.0, **fault) == "mismatch"
                times.setdefault(name, []).append(
                    alarmed.argmax() / process.pace if alarmed.any() else np.inf
                )
    return {
        f"{name}: {what}": value
        for name, found in times.items()
        for what, value in (
            ("median", np.median(found)),
            ("worst", max(found)),
            ("late", np.sum(np.array(found) > 10)),
        )
    }


def slow_cycles(every=1):
    """Dead time is added until the loop cycles between tight limits. Is that reported?"""
    times = []
    for k, (process, controller) in enumerate(designs(every, batch.log, 13)):
        for statuses in slow_cycle_runs(process, controller, k):
            alarmed = statuses == "mismatch"
            times.append(alarmed.argmax() / process.pace if alarmed.any() else np.inf)
    return {"cycles": len(times), "missed": np.mean(np.isinf(times)), "median": np.median(times)}


def slow_cycle_runs(process, controller, seed):
    """Yield the statuses of the runs that end in a cycle well above the noise."""
    margins = dd.check_margins(controller, dd.QuadraticCost())
    loop = margins.loops[0]
    crossover = loop.omega[np.abs(loop.frdata[0, 0]) > 1].max()
    delay_margin = np.radians(abs(margins.phase_margin[0])) / crossover
    for factor, limit in ((1.5, 0.6), (1.5, 1.2), (3.0, 0.6), (3.0, 1.2)):
        rig = Rig(process, controller, seed, limit)
        rig.run(100)
        late, plant, outputs = [0.0] * round(factor * delay_margin + 1), rig.plant, []

        def delayed(u, late=late, plant=plant, outputs=outputs):
            late.append(u)
            outputs.append(plant(late.pop(0)))
            return outputs[-1]

        rig.plant = delayed
        with doubts_ignored():
            statuses = rig.run(100 * process.pace, 0.2)
        if np.std(outputs[-20 * process.pace :]) > 0.15 * rig.size:
            yield statuses


def heating(count=5):
    """The bill over that of a linear program that knows the true house and all the future."""
    bills, strays, blind = [], [], []
    for seed in range(count):
        controller, best = house.design(seed), house.foresight()
        heat, indoors = house.run(controller, seed=seed)
        bills.append(house.bill(heat) / best)
        strays.append(max(house.BAND[0] - indoors.min(), indoors.max() - house.BAND[1]))
        blind.append(house.bill(house.run(house.design(seed), preview=False)[0]) / best)
    return {
        "bill": max(bills),
        "outside the band": max(strays),
        "bill with no preview": np.median(blind),
    }


def known_step():
    """Squared error with a preview over that without, for a step on a lag with dead time."""
    process = batch.sampled("P1 T=1")
    u, y, _ = batch.log(process, np.random.default_rng(0))
    controller = dd.DataDrivenOCOController(dd.Record(u, y))
    costs = [dd.QuadraticCost(output_target=t >= 60) for t in range(150)]
    plant = control.tf(
        *(np.pad(part, (0, 30 - len(part))) for part in (process.b, process.a)), True
    )
    seeing, blind = (
        dd.closed_loop_response(plant, controller, costs, preview=p).costs.sum()
        for p in (True, False)
    )
    return {"ratio": seeing / blind}


def thermal_day():
    day = ThermalDay()
    replanned = dd.DataDrivenOCOController(day.record, horizon=30, replan=True)
    runs = {"online": day.run(day.controller(30)), "replanned": day.run(replanned)}
    runs["known ahead"] = day.run(replanned, preview=True)
    return {name: run.costs.sum() for name, run in runs.items()}


def endurance_in_service(steps=1_000_000):
    """Drift and memory with the estimator, limits, a preview, a move weight and a fallback."""
    plant, random = random_plant(1, 4, 3, 2, radius=0.8), np.random.default_rng(0)
    record = with_load(with_noise(dd.collect(plant, 800, seed=0), 0.02))
    limits = dd.Limits((-2, 2), 0.3, (-9, 9))
    controller = dd.DataDrivenOCOController(record, limits=limits, move_weight=0.1, fallback="hold")
    wave, cost = (
        0.3 * np.sin(2 * np.pi * np.arange(60) / 50),
        dd.QuadraticCost(output_target=[1, -1]),
    )
    previews = [dd.Preview(disturbances=wave[t + 1 : t + 6]) for t in range(50)]
    x, means, memory, span = np.zeros(4), np.zeros((10, 4)), np.zeros(10), steps // 10
    tracemalloc.start()
    for tenth in range(10):
        controller.set_limits(dd.Limits((-2 - tenth % 2, 2), 0.3, (-9, 9)))
        for t in range(span):
            u, y = controller.input, plant.C @ x
            x, means[tenth] = (
                plant.A @ x + plant.B @ [*u, wave[t % 50]],
                means[tenth] + np.append(u, y) / span,
            )
            y = np.where(random.random(2) < 0.02, np.nan, y + 0.05 * random.normal(size=2))
            controller.step(y, cost, disturbance=wave[t % 50], preview=previews[t % 50])
        gc.collect()
        memory[tenth] = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return {"drift": np.abs(means[-1] - means[1]).max(), "bytes gained": memory[-1] - memory[1]}
