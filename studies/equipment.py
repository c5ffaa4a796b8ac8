"""Plants that change, inputs that switch and slow sensors, for docs/results.md."""

import copy
import warnings

import numpy as np

import ddoco_control as dd
from benchmarks import equipment, field, lab
from tests.support.helpers import doubts_ignored

UNSEEN = range(48, 144)  # no default was chosen on these


def equipment_jobs(seeds=UNSEEN):
    groups = equipment.groups(equipment.trial(seeds, equipment.stored()))
    return {
        f"{kind}: {name}": value
        for kind in ("changing", "switching", "none")
        for name, value in equipment.figures(groups[kind]).items()
    }


def _with_and_without(record, limits):
    with doubts_ignored():
        behavior = dd.Behavior(record)
        return [
            dd.DataDrivenOCOController(behavior, limits=limits, adapt=on) for on in (True, None)
        ]


def _field_errors(seed):
    job = field.draw(seed)
    pair = _with_and_without(dd.Record(*field.log(job), 1.0), dd.Limits((0, 100)))
    for controller in pair:
        controller.reset(50.0)
    with doubts_ignored():
        return [field.run(job, field.law_of(job, one))[0] for one in pair]


def _lab_errors(seed):
    job = lab.draw(seed)
    with doubts_ignored():
        return [lab.play(job, one)["error"] for one in _with_and_without(*lab.record(job))]


def needless_adaptation(of_field=range(600, 660), of_lab=range(1440, 1476)):
    """The error with `adapt=True` over that without, on plants that do not change."""
    figures = {}
    for name, errors, seeds in (("field", _field_errors, of_field), ("lab", _lab_errors, of_lab)):
        ratios = np.array([np.divide(*errors(seed)) for seed in seeds])
        figures |= {name: np.exp(np.log(ratios).mean()), f"{name}, worst": ratios.max()}
    return figures


class Lag:
    """A gain of 2, a lag of 20 samples and a dead time of 3, under a wandering load."""

    def __init__(self, seed=0, load=0.02):
        self.random = np.random.default_rng(seed)
        self.wander = load
        self.x = self.load = 0.0
        self.gain = 1.0
        self.pipe = [0.0] * 3

    def __call__(self, u):
        y = self.x + 0.02 * self.random.normal()
        self.pipe.append(self.gain * u)
        self.load = 0.995 * self.load + self.wander * self.random.normal()
        self.x = 0.95 * self.x + 0.1 * (self.pipe.pop(0) + self.load)
        return y

    def logged(self, holds=30, length=25):
        u = np.repeat(self.random.uniform(-2, 2, holds), length)
        return u, np.array([self(one) for one in u])

    def under(self, controller, setpoints, seen=lambda k, y: y):
        """Return the mean error, and the statuses that were shown."""
        errors, statuses = [], set()
        costs = {one: dd.QuadraticCost(output_target=one) for one in set(setpoints)}
        for k, setpoint in enumerate(setpoints):
            controller.step(seen(k, self(controller.input[0])), costs[setpoint])
            errors.append(abs(self.x - setpoint))
            statuses.add(controller.status)
        return np.mean(errors), statuses


def quiet_spells(samples=1_000_000, loads=(0.02, 0.1)):
    """The range of `gain_ratio` at one setpoint, under loads like the record's and far larger."""
    ratios = []
    for load in loads:
        plant = Lag()
        record = dd.Record(*plant.logged())
        controller = dd.DataDrivenOCOController(record, limits=dd.Limits((-5, 5)), adapt=True)
        controller.reset(0.0)
        plant.wander = load
        for _ in range(samples // 100):
            plant.under(controller, [1.0] * 100)
            ratios.append(controller.gain_ratio[0])
    return {"least": min(ratios), "greatest": max(ratios)}


def _relearning_run(job, kind, controller, at):
    """Return the error, and whether a new design was adopted at that sample."""
    controller = copy.copy(controller)
    controller.reset(50.0)
    former, law, samples = controller.behavior, field.law_of(job, controller), iter(range(10**6))

    def relearning(y, target):
        if next(samples) == at:
            try:
                controller.relearn()
            except ValueError:
                pass
        return law(y, target)

    return equipment.run(job, kind, relearning)[0], controller.behavior is not former


def relearning(seeds=range(48, 144, 2)):
    """`relearn()` once, at a random time of an equipment job, beside the same run without."""
    rows = []
    for seed in seeds:
        job, kind = equipment.draw(seed)
        samples = len(equipment.test(job, kind)[0])
        with doubts_ignored():
            record = dd.Record(*field.log(job), 1.0)
            controller = dd.DataDrivenOCOController(record, limits=dd.Limits((0, 100)))
            for own in {"none", kind}:
                at = np.random.default_rng([seed, own == "none"]).integers(samples)
                (left, _), (error, adopted) = (
                    _relearning_run(job, own, controller, one) for one in (None, at)
                )
                rows.append((own == "none", error / left, adopted))
    figures = {}
    for name, healthy in ("healthy", True), ("changed", False):
        ratios, adopted = np.array([row[1:] for row in rows if row[0] == healthy]).T
        figures |= {
            f"{name}: runs": len(ratios),
            f"{name}: adopted": adopted.sum(),
            f"{name}: error": np.exp(np.log(ratios).mean()),
            f"{name}: over 1.2": np.sum(ratios > 1.2),
        }
    return figures


def fixed_designs_that_are_lost(seeds=range(48, 144, 2)):
    """With no option, how the bad runs of changing plants are told of."""
    known = equipment.stored()
    bad = silent = blamed = 0
    for seed in seeds:
        job, kind = equipment.draw(seed)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            record = dd.Record(*field.log(job), 1.0)
            controller = dd.DataDrivenOCOController(record, limits=dd.Limits((0, 100)))
            controller.reset(50.0)
            error, _ = equipment.run(job, kind, field.law_of(job, controller))
        alarms = [str(one.message) for one in said if "The status is" in str(one.message)]
        bad += (is_bad := error > 2 * known[seed][0])
        silent += is_bad and not alarms
        blamed += any("wiring" in alarm for alarm in alarms)
    return {"bad": bad, "with no alarm": silent, "blamed on the wiring": blamed}


def analyser(every, held):
    """Return what a logger shows of a sensor that is read once in so many samples."""
    last = [np.nan]

    def seen(k, y):
        last[0] = y if k % every == 0 else last[0] if held else np.nan
        return last[0]

    return seen


def with_analyser(every, held, seed=0):
    """Return the mean error under setpoint steps and loads, and the statuses."""
    plant = Lag(seed)
    u, y = plant.logged(80, 37)
    seen = analyser(every, held)
    record = dd.Record(u, [seen(k, one) for k, one in enumerate(y)])
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(record, limits=dd.Limits((-5, 5)))
    controller.reset(0.0)
    return Lag(seed + 1).under(controller, [1.0] * 1500 + [-1.0] * 1500, analyser(every, held))


def slow_sensors():
    return {
        f"every {every}, {'held' if held else 'blank'}": np.mean(
            [with_analyser(every, held, seed)[0] for seed in range(3)]
        )
        for every in (1, 5, 15, 30)
        for held in (False, True)[: 1 + (every > 1)]
    }
