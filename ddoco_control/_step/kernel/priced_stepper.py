"""The kernel's step under a tariff."""

import numpy as np

from ..._base.checks import Array
from ..._costs.bill import Bill, smooth_part
from ..._costs.quadratic import QuadraticCost
from ..algorithm import Algorithm
from ..equations import Sample
from ..stepper import History, Stepper
from .packing import Fields
from .stepper import KernelStepper
from .tariffs import BILL_ARRAYS, has_minimum, tariff_span, tariff_tables

_SERIES = "buy", "sell", "threshold"


class PricedStepper(KernelStepper):
    """It takes a tariff beside a `QuadraticCost`, and leaves any other to NumPy."""

    def __init__(self, algorithm: Algorithm, vector: Array, history: History) -> None:
        super().__init__(algorithm, vector, history)
        self._state = algorithm.equations.layout.split(vector)
        limits = len(self._state.low)
        self._bill: dict[str, Array] = {
            name: np.zeros((limits, self._tables["depth"])) for name in _SERIES
        }
        self._bill |= {"peak": np.zeros(limits), "peak_paid": np.zeros(limits)}
        self._bill["work"] = np.zeros(BILL_ARRAYS * self._tables["span"])
        self.kernel.load({f"bill.{name}": array for name, array in self._bill.items()})
        self._marked = np.zeros((2, limits), bool)  # those that have had a kink, and a peak
        self._priced_for: tuple[bytes, ...] = ()

    def _span(self, tables: Fields) -> int:
        return tariff_span(tables)

    def step(self, sample: Sample, hessian: Array) -> tuple[int, Array]:
        cost = smooth_part(sample.cost)
        outlook = sample.outlook
        assert outlook is not None and outlook.bill is not None
        latest = None
        if type(cost) is QuadraticCost and outlook.linear is not None:
            latest = self._load_cost(cost)
        state = self._state
        if latest is None or not has_minimum(self.algorithm, latest, state.low, state.high):
            self.forget()
            return Stepper.step(self, sample, hessian)
        self._load_bill(outlook.bill, latest, self.algorithm.planner.hessian_for(hessian, latest))
        return super().step(sample._replace(cost=cost), hessian)

    def _load_bill(self, bill: Bill, latest: Array, planned_for: Array) -> None:
        self._marked |= np.array([(bill.buy > bill.sell).any(axis=1), bill.peak != 0])
        key = self._marked.tobytes(), latest.tobytes(), planned_for.tobytes()
        if key != self._priced_for:
            gains = self.algorithm.planner.gains(planned_for)
            tables = tariff_tables(self.algorithm, latest, gains, self._marked)
            fields = {f"tariff.{name}": value for name, value in tables.tariff.items()}
            for qp, matrices in tables.matrices.items():
                integers, reals = tables.sizes(qp)
                fields[f"bill.{qp}.matrices"] = matrices
                fields[f"bill.{qp}.active"] = np.zeros(integers, np.intc)
                fields[f"bill.{qp}.factors"] = np.zeros(reals)
            self.kernel.load(fields | {"priced": 1})
            self._priced_for = key
        for name in (*_SERIES, "peak", "peak_paid"):
            self._bill[name][:] = getattr(bill, name)
        self.kernel.load({"bill.peak_samples": int(min(bill.peak_samples, self._tables["depth"]))})
