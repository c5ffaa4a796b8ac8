"""The kernel's QP against DAQP, under the address and undefined-behaviour sanitizers."""

import shutil
import subprocess
from pathlib import Path

import daqp
import numpy as np
import pytest
from scipy.optimize import linprog

import ddoco_control as dd
from tests.support.helpers import SANITIZED

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

BOUNDS_EACH = 6
ACCEPTED_IN_SINGLE = 2e-4  # the kernel's own promise


@pytest.fixture(scope="module", params=["double", "single"])
def driver(request, tmp_path_factory):
    program, kernel = tmp_path_factory.mktemp("qp") / "qp", Path(dd.__file__).parent
    source, single = Path(__file__).parents[1] / "c" / "qp_driver.c", request.param == "single"
    flags = [
        "-I",
        kernel / "_numerics",
        "-I",
        kernel / "_step" / "kernel",
        "-DSTATE_OFFSETS=unused",
        *["-DSINGLE_PRECISION"] * single,
    ]
    subprocess.run([*SANITIZED, *flags, source, "-lm", "-o", program], check=True)
    return program, np.float32 if single else float


def solve_all(driver, problems):
    """Return, for each problem and each of its bounds, the rows' values or None."""
    program, real = driver
    parts = []
    for rows, bounds in problems:
        parts += [[len(rows), min(rows.shape) + 1, len(bounds)], rows @ rows.T, bounds]
    given = np.concatenate([np.ravel(part) for part in parts]).astype(real).tobytes()
    done = subprocess.run(program, input=given, capture_output=True)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]
    answers, at = np.frombuffer(done.stdout, real), 0
    for rows, bounds in problems:
        for low, high in bounds:
            yield rows, low, high, answers[at + 1 : at + 1 + len(rows)] if answers[at] else None
            at += 1 + len(rows)


def problem(kind, seed):
    random = np.random.default_rng(seed)
    variables, count = random.integers(1, 16), random.integers(1, 40)
    rows = random.normal(size=(count, variables))
    if kind == "degenerate":  # repeated rows, and sums of rows, as inputs and their rates are
        mixes = random.integers(-1, 2, (count, 2, 1)) * rows[random.integers(0, count, (count, 2))]
        rows = np.vstack([rows, rows[:3], mixes.sum(axis=1)])
        rows = rows[np.abs(rows).sum(axis=1) > 0]
    if kind == "ill-conditioned":
        rows = rows * np.geomspace(1, 1e-3, variables)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    bounds, point = [], random.normal(size=variables)
    for _ in range(BOUNDS_EACH):
        point = point + random.choice([0.01, 0.3, 3.0]) * random.normal(size=variables)
        room = random.uniform(0, 1, (2, len(rows)))
        if kind == "degenerate":  # many bounds pass through one point, and some coincide
            room *= random.random(room.shape) < 0.5
        room[random.random(room.shape) < 0.2] = np.inf
        middle = rows @ point + (kind == "infeasible") * 0.5 * random.normal(size=len(rows))
        bounds.append([middle - room[0], middle + room[1]])
    return rows, np.array(bounds)


def least_violation(rows, low, high):
    sides, limits = np.vstack([rows, -rows]), np.append(high, -low)
    finite, free = np.isfinite(limits), [(None, None)] * rows.shape[1] + [(0, None)]
    table = np.column_stack([sides, -np.ones(len(sides))])[finite]
    return linprog(np.eye(len(free))[-1], table, limits[finite], bounds=free).fun


@pytest.mark.parametrize("kind", ["random", "degenerate", "ill-conditioned", "infeasible"])
def test_the_kernel_finds_what_daqp_finds(driver, kind):
    compared = refused = 0
    for rows, low, high, ours in solve_all(driver, [problem(kind, seed) for seed in range(300)]):
        size, limits = rows.shape[1], np.clip([high, low], -1e30, 1e30)
        x, _, flag, _ = daqp.solve(np.eye(size), np.zeros(size), rows, *limits, primal_tol=1e-9)
        if ours is None:
            refused += 1
            assert kind == "infeasible" and flag < 0
        elif driver[1] is np.float32:  # it is the answer for bounds that are a rounding wider
            point = np.linalg.lstsq(rows, ours, rcond=1e-9)[0]
            rounding = ACCEPTED_IN_SINGLE * (1 + np.linalg.norm(point))
            assert np.all((low - rounding <= ours) & (ours <= high + rounding))
            assert flag < 0 or np.linalg.norm(point) < np.linalg.norm(x) + 10 * rounding
            compared += 1
        elif flag > 0:
            compared += 1
            assert ours == pytest.approx(rows @ x, abs=1e-6)
        else:  # DAQP gave up on a problem that has an answer
            assert least_violation(rows, low, high) < 1e-7
            assert np.all((low - 1e-6 <= ours) & (ours <= high + 1e-6))
    assert compared > 400 and (refused > 400) == (kind == "infeasible")
