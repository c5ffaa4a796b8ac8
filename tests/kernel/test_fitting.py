"""The kernel's inner loops of a fit, beside SciPy's and beside the way with no kernel."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from ddoco_control._numerics import extension
from ddoco_control._numerics.extension import lfilter
from ddoco_control._numerics.normal import solve_definite
from ddoco_control._numerics.riccati import lq_cost

SEEDS = st.integers(0, 2**32)


def both_ways(name, function, *arguments):
    copies = [np.copy(argument) for argument in arguments]
    with pytest.MonkeyPatch.context() as patch:
        short = function(*arguments)
        patch.setattr(extension, name, lambda *_: None)
        results = short, function(*arguments)
    assert all(map(np.array_equal, arguments, copies))
    return results


@given(SEEDS, st.integers(1, 18), st.integers(0, 18), st.sampled_from([(), (1,), (6,), (2, 5)]))
def test_a_filter_is_scipys(seed, taps, order, shape):
    random = np.random.default_rng(seed)
    b, a = random.normal(size=taps), np.append(1, random.uniform(-1, 1, order) / (order + 1))
    rows = random.normal(size=(*shape, 60))[..., ::-2]
    for found in both_ways("filtered", lfilter, b, a, rows):
        assert found == pytest.approx(scipy.signal.lfilter(b, a, rows), abs=1e-12)


@given(SEEDS, st.integers(1, 27), st.sampled_from([(), (1,), (7,)]), st.booleans())
def test_normal_equations_are_solved_in_any_units(seed, size, shape, definite):
    random = np.random.default_rng(seed)
    rows, units = random.normal(size=(size, 3 * size + 3)), 10 ** random.uniform(-6, 6, size)
    matrix = rows @ rows.T * (1 if definite else -1) * np.outer(units, units)
    truth = random.normal(size=(*shape, size))
    for found in both_ways("solved_definite", solve_definite, matrix, matrix @ (truth / units).T):
        assert found.T * units == pytest.approx(truth, abs=1e-8)


@given(SEEDS, st.integers(1, 26), st.integers(1, 3))
def test_the_doubling_solves_riccatis_equation(seed, states, inputs):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(states, states)), random.normal(size=(states, inputs))
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    arguments = A, B, np.eye(states), np.eye(inputs)
    truth = scipy.linalg.solve_discrete_are(*arguments)
    for found in both_ways("doubled", lq_cost, *arguments):
        assert found == pytest.approx(truth, abs=1e-6 * np.abs(truth).max())


def test_a_mode_that_is_out_of_reach_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="out of reach"):
        lq_cost(np.diag([1.1, 0.5]), np.array([[0.0], [1.0]]), np.eye(2), np.eye(1))
