"""Costs written in CasADi."""

import contextlib
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, frozen, real_array
from .._numerics.buffers import Buffered
from .._numerics.extension import finite_copy
from .terms import finite, flat

_ROUNDING = 1e-12


class CasadiCost:
    """A convex cost written in CasADi, which also differentiates it.

    Parameters
    ----------
    function : casadi.Function
        From ``(u, y)`` or ``(u, y, parameters)`` to a scalar.
    parameters : array_like, optional
        The values of the third argument.

    See Also
    --------
    QuadraticCost : The usual cost, and the fastest.

    Examples
    --------
    >>> import casadi
    >>> u, y, price = (casadi.SX.sym(name) for name in ("u", "y", "price"))
    >>> cost = dd.CasadiCost(casadi.Function("cost", [u, y, price], [y**4 + price * u]))
    >>> cost.at(0.5).gradient([1], [2]).tolist()
    [0.5, 32.0]
    """

    __slots__ = ("_compiled", "_parameters")

    def __init__(self, function: casadi.Function, parameters: ArrayLike | None = None) -> None:
        self._compiled = function if type(function) is CompiledCost else CompiledCost(function)
        self._parameters = None if parameters is None else self._checked(parameters)

    @property
    def function(self) -> casadi.Function:
        """The function as it was given."""
        return self._compiled.function

    @property
    def parameters(self) -> Array | None:
        """The values of the function's third argument."""
        return self._parameters

    @property
    def compiled(self) -> "CompiledCost":
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return self._compiled

    def at(self, parameters: ArrayLike) -> "CasadiCost":
        """Return the same cost at other parameters, with nothing rebuilt."""
        return CasadiCost(self._compiled, parameters)

    def value(self, u: ArrayLike, y: ArrayLike) -> float:
        """Return the cost of inputs `u` and outputs `y`."""
        return self._expand(u, y)[0]

    def gradient(self, u: ArrayLike, y: ArrayLike) -> Array:
        """Return the derivatives with respect to `u`, then those with respect to `y`."""
        return self._expand(u, y)[1]

    def hessian(self, u: ArrayLike, y: ArrayLike) -> Array:
        """Return the second derivatives, in the order of `gradient`."""
        return self._expand(u, y)[2]

    def _expand(self, u: ArrayLike, y: ArrayLike) -> tuple[float, Array, Array]:
        u = flat(u)
        y = flat(y)
        return self._compiled.expand(np.concatenate([u, y]), len(u), self._parameters)

    def _checked(self, parameters: ArrayLike) -> Array:
        values = finite_copy(parameters)
        if values is not None and len(values) == self._compiled.sizes[2]:
            return values
        # Parameters have no labels, so a Series counts by position.
        values = finite(
            real_array(parameters, "parameters") if hasattr(parameters, "keys") else parameters,
            "parameters",
        )
        size = self._compiled.sizes[2]
        values = frozen(np.array([values])) if type(values) is float else values
        if len(values) != size:
            raise ValueError(
                f"The cost's function takes {size} parameters, but {len(values)} were given. "
                "Give one value for each entry of its third argument."
            )
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        return CasadiCost, (self.function, self._parameters)

    def __repr__(self) -> str:
        values = None if self._parameters is None else self._parameters.tolist()
        return f"CasadiCost({self.function.name()}, parameters={values})"


class CompiledCost:
    """A cost function with its gradient and Hessian, shared by all values of its parameters."""

    def __init__(self, function: casadi.Function) -> None:
        if not isinstance(function, casadi.Function) or not (
            function.n_in() in (2, 3) and function.n_out() == 1 and function.numel_out(0) == 1
        ):
            raise ValueError(
                "A CasadiCost needs a `casadi.Function` from (u, y) or (u, y, parameters) to one "
                "scalar, such as casadi.Function('cost', [u, y], [casadi.sumsqr(y)])."
            )
        self.function = function
        m, p, *rest = (function.numel_in(index) for index in range(function.n_in()))
        self.sizes = m, p, sum(rest)
        with contextlib.suppress(RuntimeError):  # scalar operations are faster, where they exist
            function = function if function.is_a("SXFunction") else function.expand()
        symbol = casadi.SX.sym if function.is_a("SXFunction") else casadi.MX.sym
        z = symbol("z", m + p)
        parameters = symbol("parameters", sum(rest))
        arguments = [z[:m], z[m:], parameters][: function.n_in()]
        value = function(*(casadi.reshape(a, function.size_in(i)) for i, a in enumerate(arguments)))
        hessian, gradient = casadi.hessian(value, z)
        expansion = casadi.densify(casadi.vertcat(value, gradient, casadi.vec(hessian)))
        self.expansion = casadi.Function("expansion", [z, parameters], [expansion])
        mixed = casadi.jacobian(gradient, parameters)
        self.per_parameter = casadi.Function("per_parameter", [z, parameters], [mixed])
        # A kink, as in `fabs`, shows in the gradient and not in the Hessian.
        self.smooth = isinstance(z, casadi.SX) and gradient.is_smooth()
        self.fixed_hessian = not casadi.depends_on(hessian, casadi.vertcat(z, parameters))
        self._buffered = Buffered(self.expansion)
        # Newton's step on such a cost needs no search. On a saddle it would jump between corners.
        self.quadratic = bool(self.smooth and not casadi.depends_on(hessian, z))
        if self.quadratic and self.fixed_hessian:
            curvatures = np.linalg.eigvalsh(self.expand(np.zeros(m + p), m, np.zeros(sum(rest)))[2])
            self.quadratic = bool(curvatures[0] >= -_ROUNDING * curvatures[-1])

    def expand(self, z: Array, m: int, parameters: Array | None) -> tuple[float, Array, Array]:
        """Return the value, the gradient and the Hessian at z = (u, y)."""
        size = len(z)
        if (m, size - m) != self.sizes[:2]:
            raise ValueError(
                f"The cost's function takes {self.sizes[0]} inputs and {self.sizes[1]} outputs, "
                f"but there are {m} and {size - m}. Give its arguments those sizes."
            )
        if parameters is None and self.sizes[2]:
            raise ValueError("The cost's parameters have no values. Give them with `.at(...)`.")
        result = self._buffered(z, parameters) if self.sizes[2] else self._buffered(z)
        return float(result[0]), result[1 : size + 1], result[size + 1 :].reshape(size, size)
