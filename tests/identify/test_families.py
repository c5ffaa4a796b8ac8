"""Each family of model, and the optimiser that they share, against a known plant."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

from ddoco_control._identify.fits.criterion import Criterion
from ddoco_control._identify.fits.kernel import KernelFit
from ddoco_control._identify.fits.noise import WHITE, Noise
from ddoco_control._identify.fits.pieces import Piece
from ddoco_control._identify.fits.predictor import NoisyPlant, Predictor
from ddoco_control._identify.fits.state_form import Integrators, StateForm, Upsets
from ddoco_control._identify.fits.state_space import Problem, StateSpaceFit
from ddoco_control._identify.fits.structure import Path, Structure
from ddoco_control._identify.fits.subspace import Subspace
from ddoco_control._identify.fits.transfer import ProcessFit, Task
from ddoco_control._identify.stated import NOTHING
from ddoco_control._model.dynamics import Dynamics, response, split
from ddoco_control._numerics.normal import Normal, refine
from tests.support.helpers import any_plant, random_plant

FREQUENCIES = np.geomspace(0.02, 1.0, 8)
SEEDS = st.integers(0, 10_000)


def true_response(plant):
    return plant(np.exp(1j * FREQUENCIES), squeeze=False).transpose(2, 0, 1)


def error_of(found, plant):
    true = true_response(plant)
    return np.abs(found[..., : plant.ninputs] - true).max() / np.abs(true).max()


def open_loop(plant, noise, samples=1500):
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=(plant.ninputs, samples // 3)), 3, axis=1)
    y = control.forced_response(plant, U=u, squeeze=False).outputs
    return Piece(u, y + noise * y.std() * random.normal(size=y.shape))


def test_a_process_model_finds_its_lags_its_dead_time_and_its_noise():
    plant = control.tf(0.03, np.poly([0.9, 0.7, 0, 0, 0, 0]), 1)
    piece = open_loop(plant, 0)
    noise = lfilter([0.005], [1, -0.8], np.random.default_rng(1).normal(size=piece.length))
    pieces = [piece.with_outputs(piece.outputs + noise)]
    bounds = NOTHING.gain_bounds(1, 1)[:, 0]
    delays = np.array([0]), np.array([20])
    task = Task(pieces, Criterion.of(pieces, 0), True, 0.999, *delays, range(1), bounds)
    start = Structure((np.poly([0.85, 0.5]),), (Path(5.6, 1, True),), Noise.of([0.1], [0.5]))
    fit = refine(ProcessFit(task, start), 30)
    assert np.sort(fit.structure.poles) == pytest.approx([0.7, 0.9], abs=0.01)
    assert fit.structure.delays == pytest.approx([5], abs=0.05)
    assert np.sqrt(fit.variance) == pytest.approx(0.005, rel=0.05)


@pytest.mark.parametrize("radius", [0.9, 1.1])
def test_a_state_space_model_finds_a_plant_in_a_loop_whether_it_is_stable_or_not(radius):
    plant, random = random_plant(3, 3, 1, 2, radius=radius), np.random.default_rng(0)
    K = control.dlqr(plant.A, plant.B, np.eye(3), 1)[0]
    x, rows = np.zeros(3), []
    for _ in range(4000):
        u = random.normal() - K @ x
        rows.append(np.append(u, plant.C @ x + 0.05 * random.normal(size=2)))
        x = plant.A @ x + plant.B @ (u + 0.1 * random.normal())
    pieces = [Piece(*np.split(np.transpose(rows), [1]))]
    criteria = [Criterion.of(pieces, i) for i in range(2)]
    free = NOTHING.integrators(2), None, NOTHING.gain_bounds(2, 1)
    problem = Problem(pieces, criteria, True, False, False, *free)
    lags = np.zeros(1, int)
    guess = Subspace(pieces, lags, False).guesses(3)[0]
    upsets = Upsets(-1.0, (), np.full(2, -2.0), (WHITE, WHITE))
    form = StateForm(guess, lags, False, Integrators(0, 0, (0, 0)), upsets)
    fit = refine(StateSpaceFit(problem, form), 30)
    assert error_of(fit.plant().response(FREQUENCIES), plant) < 0.03
    assert fit.form.plant.radius == pytest.approx(radius, abs=0.01)
    found = fit.form.upsets
    assert np.exp(found.at_inputs - found.sensors) == pytest.approx([2, 2], rel=0.25)


def test_a_regularised_model_finds_a_plant_with_several_signals():
    plant = random_plant(5, radius=0.8)
    fit = KernelFit([open_loop(plant, 0.02)], np.ones(2, int), True)
    assert error_of(fit.plant(fit.coefficients, None).response(FREQUENCIES), plant) < 0.03


@given(SEEDS, st.floats(0.5, 1.3))
def test_the_predictor_is_the_kalman_filter_and_is_stable(seed, radius):
    plant = random_plant(seed, 3, 2, 2, radius=radius)
    Q, R = plant.B @ plant.B.T + 0.01 * np.eye(3), np.eye(2)
    predictor = Predictor(NoisyPlant(plant.A, plant.B, plant.C, plant.D, np.zeros((3, 2)), Q, R))
    assert predictor.K == pytest.approx(
        control.dlqe(plant.A, np.eye(3), plant.C, Q, R)[0], abs=1e-6
    )
    assert np.abs(np.linalg.eigvals(predictor.F)).max() < 1


@given(SEEDS)
def test_the_modes_of_a_split_add_up_to_the_plant(seed):
    plant = any_plant(seed)
    parts = split(Dynamics(plant.A, plant.B, plant.C, plant.D), lambda pole: pole.real > 0.1)[:2]
    assert error_of(sum(response(part, FREQUENCIES) for part in parts), plant) < 1e-8
    assert (np.linalg.eigvals(parts[0].A).real > 0.1).all()


@given(SEEDS)
def test_a_step_that_meets_a_bound_is_the_bounded_least_squares_one(seed):
    random = np.random.default_rng(seed)
    rows, errors = random.normal(size=(12, 4)), random.normal(size=12)
    normal = Normal(rows.T @ rows, rows.T @ errors, np.ones(4, bool), None, np.eye(1, 4))
    expected = lsq_linear(rows, errors, ([0, *[-np.inf] * 3], np.inf), method="bvls").x
    assert normal.step(0.0) == pytest.approx(expected, abs=1e-8)
