"""Whatever the log, the user gets a usable controller or a message of ours."""

import traceback
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import ddoco_control as dd
from tests.support.helpers import doubts_ignored

INPUTS = {
    "white": lambda random, n: random.normal(size=n),
    "wandering": lambda random, n: np.cumsum(random.normal(size=n)) / 5,
    "held": lambda random, n: np.repeat(random.integers(-3, 4, n), random.integers(2, 30))[:n],
    "one step": lambda random, n: 1.0 * (np.arange(n) > random.integers(n - 1)),
    "pulse": lambda random, n: 1.0 * (np.arange(n) == random.integers(n)),
    "ramp": lambda random, n: np.arange(n) / n,
    "sine": lambda random, n: np.sin(np.arange(n) * random.uniform(0.02, 2)),
}


def any_log(seed, inputs, outputs, samples, kinds):
    random = np.random.default_rng(seed)
    u = np.array([INPUTS[kinds[j % len(kinds)]](random, samples) for j in range(inputs)], float)
    y = np.zeros((outputs, samples))
    for i, j in np.ndindex(outputs, inputs):
        pole = random.choice([0.0, 0.5, 0.9, 0.99, 1.0, -0.7])
        y[i] += lfilter(np.r_[np.zeros(random.integers(6)), random.normal()], [1, -pole], u[j])
    y += random.choice([0, 1e-6, 0.02, 2.0]) * random.normal(size=y.shape)
    y = y.round(random.choice([0, 2, 12]))
    y[random.random(y.shape) < random.choice([0, 0, 0.05, 0.4])] = np.nan
    return dd.Record(u * 10.0 ** random.integers(-3, 4), y + random.choice([0, 300]))


def is_taken(record):
    """Say whether the log gives a controller. A refusal must be one of ours."""
    try:
        with doubts_ignored():
            controller = dd.DataDrivenOCOController(record, limits=dd.Limits((-1e6, 1e6)))
            u = controller.step(np.zeros(len(record.outputs)), dd.QuadraticCost(input_weight=1))
            assert np.isfinite(u).all() and str(controller)
    except ValueError as error:
        raised = traceback.extract_tb(error.__traceback__)[-1]
        assert "ddoco_control" in Path(raised.filename).parts and raised.line.startswith("raise")
        assert not isinstance(error, np.linalg.LinAlgError)
        return False
    return True


@settings(max_examples=12)
@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 1, 2, 3, 5, 8]),
    st.sampled_from([1, 1, 2, 3]),
    st.sampled_from([5, 12, 26, 34, 50, 90, 250]),
    st.lists(st.sampled_from(sorted(INPUTS)), min_size=1, max_size=3),
)
def test_no_error_from_a_librarys_insides_reaches_the_user(seed, inputs, outputs, samples, kinds):
    is_taken(any_log(seed, inputs, outputs, samples, kinds))


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from(["white", "held"]))
def test_a_log_that_shows_its_plant_is_taken(seed, kind):
    random = np.random.default_rng(seed)
    u = INPUTS[kind](random, 400)
    taps = np.r_[np.zeros(random.integers(1, 6)), random.choice([-2.0, 0.5])]
    y = lfilter(taps, [1, -random.choice([0.0, 0.5, 0.9, -0.7])], u)
    y += random.choice([0, 1e-6, 0.02]) * random.normal(size=len(y))
    assert is_taken(dd.Record(u * 10.0 ** random.integers(-3, 4), y + random.choice([0, 300])))
