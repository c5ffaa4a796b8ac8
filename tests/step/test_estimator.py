"""The estimator alone, beside the true plant and the filters' formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddoco_control._costs.outlook import Outlook
from ddoco_control._step.equations import Sample
from ddoco_control._step.estimator import Estimator
from ddoco_control._step.thresholds import BIAS_RATE
from tests.support.helpers import any_plant, random_plant
from tests.support.parts import equations_of, feedback_of, read_only, state_of

PLANT = random_plant(0, 3, 2, 2, radius=0.8)


@given(st.integers(0, 10**6))
def test_the_noise_estimate_is_the_noise_and_the_prediction_is_the_plant(seed):
    plant, random = any_plant(seed), np.random.default_rng(seed)
    equations = equations_of(feedback_of(plant), 6)
    estimator = Estimator(equations)
    x, planned = random.normal(size=plant.nstates), random.normal(size=(7, plant.ninputs))
    state = state_of(equations, x=x, plan=planned)
    for u in [*planned, planned[-1], planned[-1]]:  # the last input is held
        noise = random.normal(size=plant.noutputs)
        e_hat = estimator.estimate_noise(state, plant.C @ x + plant.D @ u + noise)
        assert e_hat == pytest.approx(noise, abs=1e-9)
        state, x = read_only(estimator.alpha_step(state, e_hat, noise)), plant.A @ x + plant.B @ u
    assert state.x == pytest.approx(x, abs=1e-9)


def test_an_offset_is_learned_at_the_stated_rate_and_a_lost_reading_keeps_it():
    equations, offset = equations_of(feedback_of(PLANT, rate=0.2), 4), np.array([1.0, -2.0])
    estimator = Estimator(equations)
    state = state_of(equations, target=[0.5, 0.0], plan=[0.0] * 10)
    steady = np.append([0.5, 0.0], PLANT.dcgain() @ [0.5, 0.0])
    for k in range(1, 6):
        state = read_only(estimator.advanced(state, Sample(offset, None)))
        learned = np.append([0, 0], (1 - 0.8**k) * offset)
        assert estimator.predict_steady_state(state) == pytest.approx(steady + learned)
    blind = estimator.advanced(state, Sample(np.array([np.nan, np.nan]), None))
    assert estimator.predict_steady_state(blind) == pytest.approx(steady + learned)


def test_a_first_reading_gives_the_whole_offset_and_only_once():
    equations = equations_of(feedback_of(PLANT, rate=0.2), 4)
    estimator = Estimator(equations)
    first = estimator.with_readings(state_of(equations, unseen=1), np.array([3.0, np.nan]))
    assert estimator.predict_steady_state(first) == pytest.approx([0, 0, 3, 0])
    second = estimator.with_readings(read_only(first), np.array([7.0, -1.0]))
    assert estimator.predict_steady_state(second) == pytest.approx([0, 0, 3, -1])


def test_an_instruments_error_code_is_a_lost_reading():
    equations = equations_of(feedback_of(PLANT), 4)
    screened = Estimator(equations).screened(
        state_of(equations), Sample(np.array([9e3, 9e37]), None)
    )
    assert screened.y == pytest.approx([9e3, np.nan], nan_ok=True)


def test_a_forecast_loses_its_lasting_error():
    equations = equations_of(feedback_of(PLANT, disturbances=1), 2)
    estimator, state = Estimator(equations), state_of(equations)
    outlook = Outlook(None, None, None, np.array([[1.0, 2.0, 4.0]]), None, None, 1)
    for k in range(5):  # the truth is 1.5 where 1 was foretold
        sample = Sample(np.zeros(2), None, np.array([1.5]), None, outlook)
        state = read_only(estimator.with_forecast(state, sample))
        bias = 0.5 * (1 - (1 - BIAS_RATE) ** k)
        assert state.disturbance + state.forecast == pytest.approx(np.array([1, 2, 4]) + bias)
    assert not estimator.with_forecast(state, sample._replace(outlook=None)).forecast.any()
