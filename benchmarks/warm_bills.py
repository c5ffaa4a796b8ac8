"""Our step on the economy trial, beside the rival's problem condensed once and kept warm.

The peer has the true plant, and all that does not change from step to step is done beforehand. It
runs on DAQP and on HiGHS, and the faster counts. We make a new `Tariff` and `Preview` at each step.
"""

import copy
import time

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

import ddoco_control as dd

from . import economy

FAR = 1e20
SOFTENINGS = 1e-1, 1e-2, 1e-3  # of DAQP's Hessian; the quickest that keeps the bill is taken
KEPT_SAVING = 0.97


def on_daqp(softening):
    def solver(rows, sizes, price, typical):
        import daqp

        qp, count = daqp.Model(), sum(rows.shape)
        hessian = np.diag(softening * typical / sizes**2)
        qp.setup(hessian, price, rows, np.full(count, FAR), np.full(count, -FAR))

        def solve(price, low, high):
            qp.update(f=price, bupper=high, blower=low)
            return qp.solve()[0]

        return solve

    return solver


def on_highs(rows, _sizes, price, _typical):
    import highspy

    lp, (count, n), table = highspy.Highs(), rows.shape, sparse.csr_array(rows)
    lp.setOptionValue("output_flag", False)
    lp.setOptionValue("presolve", "off")
    lp.addVars(n, np.zeros(n), np.ones(n))
    sides = np.full(count, -FAR), np.full(count, FAR)
    lp.addRows(count, *sides, table.nnz, table.indptr[:-1], table.indices, table.data)
    columns, places = np.arange(n, dtype=np.int32), np.arange(count, dtype=np.int32)

    def solve(price, low, high):
        lp.changeColsCost(n, columns, price)
        lp.changeColsBounds(n, columns, low[:n], high[:n])
        lp.changeRowsBounds(count, places, low[n:], high[n:])
        lp.run()
        return np.array(lp.getSolution().col_value)

    return solve


class Peer:
    """The unknowns are the inputs, and a slack for each output, kink and peak."""

    def __init__(self, job):
        self.job = job
        (n, q), seen, N = job.E.shape, len(job.measured), job.horizon
        p, m = job.D.shape
        A = np.block([[job.A, job.E], [np.zeros((q, n)), job.memory * np.eye(q)]])
        B, E = (np.pad(one, ((0, q), (0, 0))) for one in (job.B, job.E))
        C = np.block([[job.C, job.F], [np.zeros((seen, n)), np.eye(seen, q)]])
        W = np.diag(np.r_[np.full(n, 1e-12), job.spread**2 * (1 - job.memory**2)])
        V, P = np.diag(np.r_[job.noise**2, np.full(seen, 1e-9)]), np.eye(n + q)
        for _ in range(500):
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
            P = A @ (P - K @ C @ P) @ A.T + W
        self.margin = 2 * np.sqrt(np.diag(C @ P @ C.T))[:p]
        L = A @ K
        self.advance = np.hstack([A - L @ C, L, B - L[:, :p] @ job.D])  # on (state, readings, u)
        expected = np.hstack([job.offset + job.usual @ job.F.T, job.usual[:, :seen]])
        self.pushes = job.usual @ E.T - expected @ L.T
        powers = np.array([C[:p] @ np.linalg.matrix_power(A, j) for j in range(N)])

        def response(first, later):
            pulses = [first, *(powers[:-1] @ later)]
            return sum(np.kron(np.eye(N, k=-j), pulse) for j, pulse in enumerate(pulses))

        self.forced, self.of_usual = response(job.D, B), response(job.F, E)
        self.of_state = powers.reshape(N * p, -1)
        self.kinked = [name for name in job.buy if (job.buy[name] > job.sell[name]).any()]
        self.limited = np.tile(np.isfinite(job.output_limits).any(axis=(0, 1)), N)
        self.sums = {name: one for name, one in job.sums.items() if one[1:] != (None, None)}
        self._lay_rows(N, m)
        self.first = np.r_[job.start, np.zeros(q)]
        for k, (u, y) in enumerate(zip(*economy.log(job)[:2], strict=False)):
            self.first = self._next(self.first, k, y, u)

    def _next(self, state, k, y, u):
        loads = self.job.loads[k, : len(self.job.measured)]
        return self.advance @ np.concatenate((state, y, loads, u)) + self.pushes[k]

    def _of(self, name):
        """Return a signal along the plan, on the inputs and on the free outputs."""
        row, m, steps = self.job.row(name), len(self.job.inputs), np.eye(self.job.horizon)
        of_free = np.kron(steps, row[m:])
        return np.kron(steps, row[:m]) + of_free @ self.forced, of_free

    def _lay_rows(self, N, m):
        job, outputs = self.job, np.eye(len(self.forced))[self.limited]
        parts = [(outputs @ self.forced, outputs)] * 2
        parts += [self._of(name) for name in (*self.kinked, *job.peak, *self.sums)]
        if np.isfinite(job.rates):
            parts.append((np.eye(N * m) - np.eye(N * m, k=-m), np.zeros((N * m, len(outputs.T)))))
        rows, self.of_free = (np.vstack(one) for one in zip(*parts, strict=True))
        both = np.vstack([np.eye(len(outputs)), -np.eye(len(outputs))])
        slacks = block_diag(both, np.eye(N * len(self.kinked)), *[np.ones((N, 1))] * len(job.peak))
        slacks = np.pad(slacks, ((0, len(rows) - len(slacks)), (0, 0)))
        self.rows = np.hstack([rows, -slacks])
        span = np.tile(job.input_limits[1].max(0) - job.input_limits[0].min(0), N)
        reach = (np.abs(rows) @ span)[:, None] * np.abs(slacks)
        self.sizes = np.r_[span, np.maximum(reach.max(axis=0), np.median(reach.max(axis=0)))]
        self.moving = self.of_free @ self.of_state

    def terms(self, k):
        """Return the prices and the bounds, for a zero state. They are known beforehand."""
        job, N = self.job, self.job.horizon
        p, m = job.D.shape

        def known(series):
            return economy.known(job, series, k, N)

        low, high = (known(one).ravel()[self.limited] for one in job.output_limits)
        margin = np.tile(self.margin, N)[self.limited]
        price = sum(known(job.sell[name]) @ self._of(name)[0] for name in job.buy)
        price = price - np.broadcast_to(job.worth, p) @ self.forced[-p:]
        jumps = [known(job.buy[name] - job.sell[name]) for name in self.kinked]
        price = np.r_[price, np.full(len(low), job.penalty), np.ravel(jumps), [*job.peak.values()]]
        slacks, priced = len(price) - N * m, N * (len(self.kinked) + len(job.peak))
        sums = np.array([one[1:] for one in self.sums.values()], float).reshape(-1, 2).repeat(N, 0)
        rates = np.full(N * m * bool(np.isfinite(job.rates)), job.rates)
        least, most = (known(one).ravel() for one in job.input_limits)
        none = np.full(len(low), FAR)
        lows = -none, low + margin, np.full(priced, -FAR), np.nan_to_num(sums[:, 0], nan=-FAR)
        highs = high - margin, none, np.zeros(priced), np.nan_to_num(sums[:, 1], nan=FAR)
        free = self.of_usual @ job.usual[k + 1 : k + 1 + N].ravel()
        free = self.of_free @ (free + np.tile(job.offset + np.zeros(p), N))
        lows = np.r_[least, np.zeros(slacks), np.concatenate([*lows, -rates]) - free]
        highs = np.r_[most, np.full(slacks, FAR), np.concatenate([*highs, rates]) - free]
        return price, lows.clip(-FAR), highs.clip(max=FAR)

    def start(self, solver, terms):
        job, state, N = self.job, self.first, self.job.horizon
        m, n = len(job.inputs), self.rows.shape[1]
        price = terms[economy.LOG][0]
        typical = np.abs(price * self.sizes)[: N * m].max()  # of the inputs' part of the bill
        solve = solver(self.rows, self.sizes, price, typical)
        under_peaks = n + 2 * self.limited.sum() + N * len(self.kinked)
        has_rates = np.isfinite(job.rates)

        def step(k, y, u, peaks):
            nonlocal state
            state = self._next(state, k, y, u)
            price, low, high = terms[k]
            low, high, moved = low.copy(), high.copy(), self.moving @ state
            low[n:] -= moved
            high[n:] -= moved
            for j, paid in enumerate(peaks.values()):
                high[under_peaks + j * N :][:N] += paid
            if has_rates:
                low[-N * m :][:m] += u
                high[-N * m :][:m] += u
            return solve(price, low, high)[:m]

        return step


def ours(job, design, series):
    controller = copy.copy(design)

    def step(k, y, u, peaks):
        buy, sell, coming, load = series[k]
        cost = dd.Tariff(buy, sell, peak=job.peak, peak_paid=peaks)
        preview = coming and dd.Preview(**coming)
        return controller.step(y, cost, disturbance=load, applied=u, preview=preview)

    return step


def timed(job, step):
    """Return each step's seconds, and last the bill."""
    seconds, peaks = [], {}

    def law(k, y, u):
        peaks.update(economy.peaks_after(job, peaks, u, y))
        start = time.perf_counter()
        following = step(k, y, u, peaks)
        seconds.append(time.perf_counter() - start)
        return following

    total = economy.bill(job, law)[0]
    return [*seconds[2:], total]


def both(seed, repeats=3):
    """Return the job's kind, and the mean step and the share of the saving, by contender."""
    job = economy.draw(seed)
    test = range(economy.LOG, economy.LOG + job.samples)
    design, peer = economy.designed(job), Peer(job)
    series = {k: economy.known_at(job, k) for k in test}
    terms = {k: peer.terms(k) for k in test}
    starts = {"ours": lambda: ours(job, design, series)}
    solvers = {"HiGHS": on_highs} | {f"DAQP, {one:g}": on_daqp(one) for one in SOFTENINGS}
    starts |= {name: lambda one=one: peer.start(one, terms) for name, one in solvers.items()}
    turns = [[timed(job, start()) for start in starts.values()] for _ in range(repeats)]
    least = np.min(turns, axis=0)
    rule, rival = economy.stored()[seed]
    found = zip(least[:, :-1].mean(axis=1), (rule - least[:, -1]) / (rule - rival), strict=True)
    return job.kind, dict(zip(starts, found, strict=True))


def fastest_peer(found):
    """Return the name of the quickest that saves nearly as much as the exact linear program."""
    enough = KEPT_SAVING * found["HiGHS"][1]
    fair = [name for name, (_, share) in found.items() if name != "ours" and share >= enough]
    return min(fair or ["HiGHS"], key=lambda name: found[name][0])
