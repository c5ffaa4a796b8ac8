"""Each test of the supervision alone, on signals whose verdict follows from its formula."""

from dataclasses import fields
from types import SimpleNamespace

import control
import numpy as np
import pytest

from ddoco_control._design.feedback.stabilizing import no_modes
from ddoco_control._design.supervision import fault_detector
from ddoco_control._step import thresholds
from ddoco_control._step.bounds import UnstableModes
from ddoco_control._step.equations import Sample
from ddoco_control._step.supervision.faults import (
    Excursion,
    Fault,
    MeanSquares,
    judge_actuator,
    likeliest_suspect,
)
from ddoco_control._step.supervision.supervisor import STATUSES, Supervisor
from ddoco_control._step.supervision.trends import Standstill, Swings
from tests.support.parts import equations_of, feedback_of, model_of, read_only, state_of

TIME = 10.0
LAG = control.ss(0.9, 0.1, 1, 0, 1.0)


def mean_squares(true_gains, shares=(1.0,)):
    """Each input should add its share r to the output, and adds so many times that."""
    error = (np.array(true_gains) - 1) @ shares
    suspects = np.append(shares, sum(shares))[: len(shares) + (len(shares) > 1)]
    return MeanSquares(error**2, (error + suspects) ** 2, (error + 2 * suspects) ** 2)


def verdicts_on_an_actuator(gain, **situation):
    evidence, verdicts = 0.0, []
    for _ in range(60):
        fault, evidence = judge_actuator(
            evidence, mean_squares([gain]), 0, significant=0.01, time=TIME, **situation
        )
        verdicts.append(fault)
    return verdicts


@pytest.mark.parametrize(
    "gain, fault, haste", [(0, Fault.DEAD, 1), (-1, Fault.REVERSED, thresholds.REVERSAL_HASTE)]
)
def test_an_actuator_that_leaves_a_setpoint_unanswered_is_named_after_the_proof_time(
    gain, fault, haste
):
    verdicts = verdicts_on_an_actuator(gain, unanswered=True, leaving=False)
    due = round(thresholds.PROOF_TIME * TIME / haste)
    assert verdicts == [Fault.NONE] * (due - 1) + [fault] * (61 - due)


def test_a_weak_actuator_is_no_fault_and_nor_is_a_load_that_the_loop_cancels():
    assert not any(verdicts_on_an_actuator(0.6, unanswered=True, leaving=True))
    assert not any(verdicts_on_an_actuator(0.0, unanswered=False, leaving=True))
    assert not any(verdicts_on_an_actuator(-1.0, unanswered=False, leaving=False))
    assert verdicts_on_an_actuator(-1.0, unanswered=False, leaving=True)[-1] == Fault.REVERSED


@pytest.mark.parametrize("gains, suspect", [((0, 1), 0), ((1, -1), 1), ((0, 0), 2)])
def test_the_suspect_is_the_faulty_input_or_all_of_them(gains, suspect):
    errors = mean_squares(gains, (1.0, 0.3))
    assert likeliest_suspect(errors, 2) == suspect
    assert errors.expected == pytest.approx(1.3**2)


@pytest.mark.parametrize("missed, frozen_from", [(0.2, 20), (0.03, 34), (0.0, None)])
def test_a_reading_is_frozen_once_it_has_repeated_for_long_and_missed_a_move(missed, frozen_from):
    standstill, frozen = Standstill(5.0, 0.0, 0.0, 0.0), []
    for repeats in range(1, 60):
        standstill.take(5.0, missed, 0.0, TIME)
        frozen += [repeats] * standstill.is_frozen(0.1, TIME)
    assert min(frozen, default=None) == frozen_from  # 2 times, and 0.1 = repeats · missed / time
    standstill.take(5.01, missed, 0.0, TIME)
    assert not standstill.is_frozen(0.1, TIME)


@pytest.mark.parametrize(
    "growth, on_limits, answer, unstable",
    [(0.02, False, 3.0, True), (0.0, False, 3.0, False), (-0.01, False, 3.0, False),
     (0.0, True, 3.0, True), (0.0, True, 0.2, False)],
    ids=["growing", "steady", "dying", "between the limits", "a cyclic load"],
)  # fmt: skip
def test_swings_count_if_they_grow_or_a_limit_has_stopped_that(growth, on_limits, answer, unstable):
    swings, found = Swings(*[0.0] * len(fields(Swings))), []
    for k in range(300):
        expected = np.exp(growth * k) * np.sin(k / 5)
        innovation = (answer - 1) * expected
        swings.add_to_sums(innovation, expected, np.sign([expected]) * on_limits)
        found.append(swings.take(innovation, 0.1, TIME))
    assert any(found) == unstable


@pytest.mark.parametrize(
    "growth, saturated, error, first",
    [(0.1, False, 4.0, 60), (0.0, True, 4.0, 39), (0.0, False, 4.0, None), (0.1, True, 0.5, None)],
    ids=["growing", "beyond the inputs", "far but steady", "as predicted"],
)  # fmt: skip
def test_a_runaway_is_far_off_against_the_prediction_and_goes_on(growth, saturated, error, first):
    errors, excursion, lost = (
        MeanSquares(error, np.array([error]), np.array([error])),
        Excursion(),
        [],
    )
    for k in range(100):
        distance = 16 * np.exp(growth * k)
        excursion = excursion.after(errors, distance, 0.0, saturated, TIME)
        lost += [k] * excursion.is_runaway(errors, distance, TIME)
    assert min(lost, default=None) == first  # after 4 times; or at 3² of the square by then


def supervised(equations, modes=None, detector=None):
    return Supervisor(equations.prediction, 3, TIME, modes or no_modes(equations), detector)


def test_a_sensor_is_lost_after_its_timeout_and_back_with_a_reading():
    equations = equations_of(feedback_of(LAG), 2)
    state, statuses = state_of(equations), []
    for y in [np.nan, np.nan, 1.0, np.nan, np.nan, np.nan, np.nan, 1.0]:
        state = read_only(
            supervised(equations).judged(state, state, Sample(np.array([y]), None), np.zeros(2))
        )
        statuses.append(STATUSES[int(state.status[0])])
    assert statuses == ["ok"] * 5 + ["sensor lost"] * 2 + ["ok"]


@pytest.mark.parametrize("x, reported_at", [(0.99, None), (1.01, TIME - 1), (-2.01, TIME - 1)])
def test_a_mode_diverges_beyond_what_the_limits_can_hold(x, reported_at):
    equations = equations_of(feedback_of(LAG), 2)
    growth = 0.1 * np.eye(1, equations.layout.linear)  # x⁺ - x = 0.1 x + 0.1 u, with -1 ≤ u ≤ 2
    supervisor = supervised(equations, UnstableModes(growth, np.array([[0.1]]), np.array([0])))
    state, reported = state_of(equations, x=x, low=[-1, -np.inf], high=[2, np.inf]), []
    for k in range(20):
        state = read_only(supervisor.judged(state, state, Sample(np.zeros(1), None), np.zeros(2)))
        reported += [k] * int(state.divergence[1])
    assert min(reported, default=None) == reported_at


@pytest.mark.parametrize(
    "gain, fault", [(1.0, Fault.NONE), (0.0, Fault.DEAD), (-1.0, Fault.REVERSED)]
)
def test_the_detector_judges_a_plant_from_its_signals_alone(gain, fault):
    statistics = SimpleNamespace(sensor_noise=np.array([0.01]))
    detector = fault_detector(
        SimpleNamespace(model=model_of(LAG), statistics=statistics), TIME, False
    )
    state, y = state_of(equations_of(feedback_of(LAG), 2, detector)), 0.0
    for k, noise in enumerate(0.01 * np.random.default_rng(0).normal(size=100)):
        setpoint = float(k > 10)
        u = setpoint * (1 + k / 50)  # as an integrator would wind up
        signals, targets = np.array([u, y + noise]), np.full((2, 1), setpoint)
        state = read_only(detector.updated(state, signals, targets, np.zeros(1), False))
        y = 0.9 * y + 0.1 * gain * u
    assert state.fault[0] == fault
