"""CasADi functions called through buffers: a microsecond, where a plain call takes a hundred."""

import threading

import casadi
import numpy as np

from .._base.checks import Array


class Buffered:
    """A function with every argument bound to an array, since an unbound one can crash CasADi."""

    def __init__(self, function: casadi.Function) -> None:
        self._buffer, self.evaluate = function.buffer()
        self.arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for index, array in enumerate(self.arguments):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.results):
            self._buffer.set_res(index, array.data)
        self._lock = threading.Lock()  # one cost may serve loops in several threads

    def __call__(self, *arguments: Array | None) -> Array:
        """Return a copy of the first result."""
        with self._lock:
            for bound, value in zip(self.arguments, arguments, strict=False):
                bound[:] = value
            self.evaluate()
            return self.results[0].copy()
