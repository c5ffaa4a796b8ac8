"""A constraint that is a CasADi function: its checks, and the form in which it is saved."""

from typing import Any

import casadi
import numpy as np

from .._base.checks import Array
from .._data.record import Record
from .._model.convex import Convex

_JUDGED = 60  # samples of the record
_ROUNDING = 1e-9
# A file names its operations, since CasADi's own format may load a library, and may change.
_OPERATIONS = {name: code for name, code in vars(casadi).items() if name.startswith("OP_")}
_NAMES = {code: name for name, code in _OPERATIONS.items()}


def checked_function(name: str, given: casadi.Function, record: Record) -> casadi.Function:
    m = len(record.inputs)
    p = len(record.outputs)
    if [given.numel_in(k) for k in range(given.n_in())] != [m, p] or given.n_out() != 1:
        raise ValueError(
            f"The constraint {name!r} must be a function of `u`, with {m} entries, and `y`, with "
            f"{p}, that has one result."
        )
    try:
        instructions(given)
    except (RuntimeError, KeyError):
        raise ValueError(
            f"The constraint {name!r} must be a formula. Write it in casadi.SX, with no solver, "
            "table or free symbol."
        ) from None
    z = _samples(record)
    values, slopes = Convex.of([given], m, p, np.zeros(0, int)).at(z)
    with np.errstate(invalid="ignore"):
        rises = np.einsum("aez,abz->abe", slopes, z - z[:, None])
        shortfall = values[:, None] + rises - values
    if (shortfall > _ROUNDING * (np.abs(rises) + np.abs(values) + np.abs(values[:, None]))).any():
        raise ValueError(
            f"The constraint {name!r} is not convex over the record's range. Write it as a convex "
            "function that is at most 0, such as P**2 + Q**2 - S**2."
        )
    return given


def typical_slopes(function: casadi.Function, record: Record) -> Array:
    """Return each entry's root mean square slope by each of z, over the record."""
    m = len(record.inputs)
    convex = Convex.of([function], m, len(record.outputs), np.zeros(0, int))
    slopes = np.nan_to_num(convex.at(_samples(record))[1], posinf=0.0, neginf=0.0)
    sizes = np.sqrt(np.mean(slopes**2, axis=0))
    depends = np.array(casadi.DM(convex.expansion.jac_sparsity(0, 0), 1.0))
    return np.where(sizes > 0, sizes, depends)


def _samples(record: Record) -> Array:
    z = np.vstack([record.inputs, record.outputs]).T
    z = np.where(np.isnan(z), np.nanmean(z, axis=0), z)
    return z[np.linspace(0, len(z) - 1, _JUDGED).astype(int)]


def instructions(function: casadi.Function) -> list[list[Any]]:
    """Return each as its operation's name, where its result goes, and its operands."""
    m = function.numel_in(0)
    z = casadi.SX.sym("z", m + function.numel_in(1))
    flat = casadi.Function("flat", [z], [casadi.densify(casadi.vec(function(z[:m], z[m:])))])
    listed: list[list[Any]] = []
    for k in range(flat.n_instructions()):
        code = flat.instruction_id(k)
        operands = flat.instruction_input(k)
        if code == casadi.OP_CALL:
            raise KeyError(code)
        if code == casadi.OP_CONST:
            operands = [repr(flat.instruction_constant(k))]
        listed.append([_NAMES[code], flat.instruction_output(k)[-1], *operands])
    return listed


def from_instructions(listed: Any, m: int, p: int) -> casadi.Function:
    u = casadi.SX.sym("u", m)
    y = casadi.SX.sym("y", p)
    z = casadi.vertcat(u, y)
    work: dict[int, casadi.SX] = {}
    results = {}
    for name, place, *operands in listed:
        code = _OPERATIONS[name]
        if code == casadi.OP_INPUT:
            work[place] = z[operands[-1]]
        elif code == casadi.OP_OUTPUT:
            results[place] = work[operands[0]]
        elif code == casadi.OP_CONST:
            work[place] = casadi.SX(float(operands[0]))
        else:
            apply = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
            work[place] = apply(code, *(work[one] for one in operands))
    g = casadi.vertcat(*(results[k] for k in range(len(results))))
    return casadi.Function("constraint", [u, y], [g])
