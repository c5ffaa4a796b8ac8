"""Matrices and QPs in the forms that kernel.h describes."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.constants import NO_INFLUENCE
from ..._numerics.algebra import Algebra, Matrix
from ..._numerics.limited import Qp

Fields = dict[str, Any]  # integers and flat arrays, by their names in C

Z_HAT, MOVE, RESIDUAL, NEXT = 0, 1, 3, 12  # of the work space
_WORTH_A_BLOCK = 6  # fewer zeros than this cost less to multiply than to skip
_BLOCK_CYCLES = 30
_MOST_MERGED = 80  # blocks; with more, finding the pairs would hold up a design


def flat(values: Any, kind: type = float) -> Array:
    return np.array(np.ravel(values, "F"), dtype=kind)


def sparse(name: str, matrix: Array, for_speed: bool = False) -> Fields:
    """Cut a matrix into dense blocks that leave out most of its zeros; for speed, into fewer."""
    matrix = np.array(matrix, dtype=float)
    blocks = _blocks(matrix)
    if for_speed and len(blocks) <= _MOST_MERGED:
        blocks = _merged(blocks)
    # Blocks that are alike, as the supervisor's observers are, share their values.
    starts = dict[bytes, int]()
    size = 0
    for block in blocks:
        i, j, high, wide = block
        block.append(starts.setdefault(matrix[i : i + high, j : j + wide].tobytes("F"), size))
        size += high * wide * (block[-1] == size)
        matrix[i : i + high, j : j + wide] = 0.0  # blocks may overlap
    return {
        f"{name}.count": len(blocks),
        f"{name}.blocks": flat(np.transpose(blocks), np.intc),
        f"{name}.values": np.frombuffer(b"".join(starts)).copy(),
    }


def _time_of(rows: Array, columns: Array) -> Array:
    """Return about the cycles that `add_product` takes, with vectors of four."""
    return _BLOCK_CYCLES + columns * (1 + rows / 4 + rows % 4 / 2)


def _merged(blocks: list[list[int]]) -> list[list[int]]:
    """Put two blocks in the box around both, for as long as that saves time."""
    firsts = np.reshape(blocks, (-1, 4))[:, :2].astype(int)
    ends = firsts + np.reshape(blocks, (-1, 4))[:, 2:].astype(int)
    while len(firsts) > 1:
        corners = np.minimum(firsts[:, None], firsts)
        far = np.maximum(ends[:, None], ends)
        own = _time_of(*(ends - firsts).T)
        saved = own[:, None] + own - _time_of(*(far - corners).T) - np.diag(own + 1)
        one, other = np.unravel_index(saved.argmax(), saved.shape)
        if saved[one, other] <= 0:
            break
        apart = ((firsts < corners[one, other]) | (ends > far[one, other])).any(axis=1)
        firsts = np.vstack([firsts[apart], corners[one, other]])
        ends = np.vstack([ends[apart], far[one, other]])
    return np.hstack([firsts, ends - firsts]).tolist()


def _blocks(matrix: Array) -> list[list[int]]:
    """Return (row, column, rows, columns) of blocks that hold all but the matrix's zeros."""
    blocks: list[list[int]] = []
    growing: list[list[int]] = []  # those that reach the last column
    columns, rows = np.nonzero(matrix.T)
    begins = (np.diff(columns, prepend=-1) > 0) | (np.diff(rows, prepend=0) > _WORTH_A_BLOCK)
    found = np.array([columns[begins], rows[begins], rows[np.roll(begins, -1)] + 1]).T.tolist()
    for column, group in groupby(found, key=lambda run: run[0]):
        runs = [run[1:] for run in group]
        reached = []
        growing = [block for block in growing if block[1] + block[3] == column]
        for start, stop in runs:
            for block in growing:
                top = min(block[0], start)
                bottom = max(block[0] + block[2], stop)
                zeros = (bottom - top) * (block[3] + 1) - block[2] * block[3] - (stop - start)
                if zeros < _WORTH_A_BLOCK and (len(runs) == len(growing) == 1 or not zeros):
                    block[:] = top, block[1], bottom - top, block[3] + 1
                    break
            else:
                blocks.append(block := [start, column, stop - start, 1])
            reached.append(block)
        growing = reached
    return blocks


def shape(
    name: str,
    shapes: Sequence[tuple[int, int]],
    unknowns: int,
    residuals: int,
    direct: bool,
    firsts: int = 0,
) -> Fields:
    """Describe a QP from the shape of each form's rows."""
    rows, variables = shapes[-1] if shapes else (0, 0)
    values = {
        "forms": len(shapes), "rows": rows, "unknowns": unknowns, "residuals": residuals,
        "capacity": min(rows, variables) + 1, "direct": int(direct), "firsts": firsts,
    }  # fmt: skip
    return {f"{name}.{key}": value for key, value in values.items()}


def work_size(tables: Fields, makes_gains: bool) -> int:
    """`makes_gains` is whether the target's gains are made in the step."""
    m = tables["m"]
    signals = m + tables["p"]
    rows = tables["target_qp.rows"]
    expansions = 4 * (1 + signals + signals**2) + 4 * signals + m * tables["sums"]
    gains = m * (2 * m + signals) + rows * (1 + rows + m)
    return NEXT * tables["span"] + tables["size"] + makes_gains * (expansions + gains)


def active_set_sizes(tables: Fields, qp: str) -> tuple[int, int]:
    """Return how many integers and how many reals a QP's active sets take."""
    forms = tables[f"{qp}.forms"]
    capacity = tables[f"{qp}.capacity"]
    return max(forms * (capacity + 1), 1), max(forms * capacity * (capacity + 3) // 2, 1)


def gains(
    gain: Matrix, qps: Sequence[Qp], gradient: Matrix, direct: bool, algebra: Algebra
) -> Matrix:
    """Lay a closed form's gain and a QP's forms end to end, as `change_within` reads them."""
    parts = [gain]
    for basis, rows in qps:
        gram = rows @ rows.T
        squares = algebra.diag(gram)
        least = NO_INFLUENCE**2 * algebra.largest(squares)
        weights = (squares > least) / algebra.maximum(squares, least + 1e-30) ** 0.5
        minimum = -basis.T @ gradient
        parts += [weights, gram * algebra.outer(weights, weights), rows @ minimum]
        if not direct:
            parts += [basis @ minimum, basis @ rows.T @ algebra.diag(weights)]
    return algebra.stack(*parts)
