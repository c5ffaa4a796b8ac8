import control
import numpy as np
import pytest

import ddoco_control as dd
from tests.support.helpers import random_plant
from tests.support.printed_algorithm import hankel

U, Y = np.random.default_rng(0).normal(size=(2, 2, 50))


def test_a_record_keeps_copies_and_cuts_in_time():
    inputs = U.copy()
    record = dd.Record(inputs, Y[0], 0.5, disturbances=Y[1], output_labels=["level"])
    inputs[:] = 0
    part = record[10:20]
    assert np.array_equal(part.inputs, U[:, 10:20]) and np.array_equal(
        part.disturbances, Y[1:, 10:20]
    )
    assert (len(part), part.dt, part.output_labels) == (10, 0.5, ["level"])


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((U.T, Y.T), {}, "transposed"),
        ((U.T, Y), {}, "`inputs`.*transposed"),
        ((U[:1].T, Y[0]), {}, "transposed"),
        ((np.ones((400, 2)), np.ones((400, 1))), {}, "transposed"),
        ((U, Y[:, :40]), {}, "unequal lengths.*50.*40"),
        (
            (U, np.where(np.arange(50) == 7, np.inf, Y)),
            {"output_labels": ["a", "b"]},
            "'a' is infinite at sample 7",
        ),
        ((U, Y, -1), {}, "`dt`"),
        ((U, Y * 1j), {}, "real numbers"),
        (([], []), {}, "empty"),
        ((U, Y), {"input_labels": ["a"]}, "1 names for 2"),
        ((U, Y), {"input_labels": ["a", "a"]}, "'a' names two"),
        ((np.broadcast_to(0.0, (1, 2_000_001)),) * 2, {}, "2 million"),
        ((np.broadcast_to(0.0, (60, 500)),) * 2, {}, "limit of 100"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        dd.Record(*arguments, **options)


def test_a_cut_with_a_step_is_refused():
    with pytest.raises(ValueError, match="without a step"):
        dd.Record(U, Y)[::2]


@pytest.mark.parametrize("signals", [1, 2])
def test_from_response_keeps_values_period_and_names(signals):
    plant = random_plant(0, 2, signals, signals)
    plant.dt = 0.1
    plant.update_names(inputs=["left", "right"][:signals])
    response = control.forced_response(plant, 0.1 * np.arange(50), U[:signals])
    record = dd.Record.from_response(response)
    assert np.array_equal(record.outputs, np.atleast_2d(response.outputs))
    assert (record.dt, record.input_labels) == (0.1, plant.input_labels)


def test_from_response_refuses_many_traces():
    with pytest.raises(ValueError, match="2 traces"):
        dd.Record.from_response(control.step_response(random_plant(0)))


def test_excitation_is_bounded_held_repeatable_and_exciting():
    signal = dd.excitation(2, 403, low=[0, -5], high=[100, 5], hold=4, seed=1)
    assert signal.shape == (2, 403) and signal[0].min() >= 0 and np.abs(signal[1]).max() <= 5
    assert np.array_equal(signal[:, :400:4], signal[:, 3:400:4])
    assert np.array_equal(signal, dd.excitation(2, 403, low=[0, -5], high=[100, 5], hold=4, seed=1))
    assert np.linalg.matrix_rank(hankel(signal, 30)) == 60


def test_collect_is_the_plants_response_plus_the_noise_asked_for():
    plant = random_plant(1, feedthrough=True)
    record = dd.collect(plant, 3000, noise=[0.0, 0.3], amplitude=2, seed=0)
    errors = record.outputs - control.forced_response(plant, np.arange(3000), record.inputs).outputs
    assert errors.std(axis=1) == pytest.approx([0.0, 0.3], abs=0.01)
    assert 1.99 < np.abs(record.inputs).max() <= 2


def test_collect_samples_a_continuous_plant_and_needs_its_period():
    lag = control.tf(2, [5, 1])
    record = dd.collect(lag, 60, dt=0.5, seed=0)
    assert record.outputs[0, 1] == pytest.approx(2 * (1 - np.exp(-0.1)) * record.inputs[0, 0])
    with pytest.raises(ValueError, match="continuous.*`dt`"):
        dd.collect(lag, 60)
