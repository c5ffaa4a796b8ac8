"""A reference peer: condensed offset-free linear MPC on DAQP's persistent, warm-started workspace.

Plant x+ = A x + B u, y = C x + d, in deviations. `step(y, setpoint)` takes the reading made while
`input` was applied and returns the next input, as ddoco_control does. The stage cost is
1/2 |y - r|^2_Wy + 1/2 |u|^2_Wu (+ 1/2 |du|^2_Wr), taken about its best steady state, with an
LQR tail. `follow(y, setpoints)` takes one for each sample of the horizon, as (sample, signal).
Needs numpy, scipy and daqp (written against 0.11). A must have no pole at 1.
"""

import daqp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are


class DaqpMPC:
    def __init__(
        self,
        A,
        B,
        C,
        horizon=10,
        *,
        output_weight=1.0,
        input_weight=0.0,
        rate_weight=0.0,
        inputs=(-np.inf, np.inf),
        rates=None,
        outputs=None,
        softness=1e-4,
        process_noise=1e-2,
        drift=1e-2,
        sensor_noise=1.0,
    ):
        A, B, C = (np.atleast_2d(np.array(M, float)) for M in (A, B, C))
        (n, m), p, N = B.shape, len(C), horizon

        def each(v, k, times=1):
            return np.tile(np.clip(np.broadcast_to(v, k), -1e30, 1e30), times)

        Wy, Wu, Wr = (
            np.diag(each(w, k))
            for w, k in ((output_weight, p), (input_weight, m), (rate_weight, m))
        )
        # Everything is linear in z = (x, d, last input, y, r, 1); these rows pick its parts.
        x, d, u, y, r, one = np.split(np.eye(n + m + 3 * p + 1), np.cumsum([n, p, m, p, p]))

        # Steady Kalman predictor, with a constant output disturbance. The noises are variances.
        Aa, Ca, V = (
            block_diag(A, np.eye(p)),
            np.hstack([C, np.eye(p)]),
            np.diag(each(sensor_noise, p)),
        )
        W = block_diag(process_noise * B @ B.T + 1e-12 * np.eye(n), np.diag(each(drift, p)))
        S = solve_discrete_are(Aa.T, Ca.T, W, V)
        L = Aa @ S @ Ca.T @ np.linalg.inv(Ca @ S @ Ca.T + V)
        estimate = np.vstack([A @ x + B @ u, d]) + L @ (y - C @ x - d)
        x, d = estimate[:n], estimate[n:]

        rest = np.linalg.solve(np.eye(n) - A, B)
        G = C @ rest
        best = np.linalg.pinv(G.T @ Wy @ G + Wu) @ G.T @ Wy
        us = best @ (r - d)
        powers = [np.linalg.matrix_power(A, k) for k in range(N + 1)]
        free = np.vstack(powers[1:]) @ x
        forced = np.block([[powers[i - j] @ B * (j <= i) for j in range(N)] for i in range(N)])
        Qx, steps = C.T @ Wy @ C, np.eye(N)
        Q = block_diag(*[Qx] * (N - 1), solve_discrete_are(A, B, Qx, Wu + Wr + 1e-9 * np.eye(m)))
        diff, first = np.eye(N * m) - np.eye(N * m, k=-m), np.eye(N * m, m) @ u
        Ru, Rr = np.kron(steps, Wu), np.kron(steps, Wr)
        H = forced.T @ Q @ forced + Ru + diff.T @ Rr @ diff + 1e-9 * np.eye(N * m)
        f = (
            forced.T @ Q @ (free - np.tile(rest @ us, (N, 1)))
            - Ru @ np.tile(us, (N, 1))
            - diff.T @ Rr @ first
        )

        ahead = -forced.T @ Q @ np.kron(steps, rest @ best) - Ru @ np.kron(steps, best)
        self._ahead = ahead @ (np.eye(N * p) - np.tile(np.eye(N * p)[-p:], (N, 1)))  # less the last

        # For `Reweighted`: f = of_state z - (of_target + Ru tiled) us, and us follows from r - d.
        self.parts = forced.T @ Q @ free, forced.T @ Q @ np.tile(rest, (N, 1)), G, r - d

        rows, soft = [np.zeros((0, N * m))], [np.zeros(N * m)]  # input limits are simple bounds
        low, high = ([each(b, m, N)[:, None] * one] for b in inputs)
        if rates is not None:
            room = each(rates, m, N)[:, None] * one
            rows, soft, low, high = (
                rows + [diff],
                soft + [np.zeros(N * m)],
                low + [first - room],
                high + [first + room],
            )
        if outputs is not None:
            CC = np.kron(steps, C)
            below, above = (
                each(b, p, N)[:, None] * one - CC @ free - np.tile(d, (N, 1)) for b in outputs
            )
            rows, soft, low, high = (
                rows + [CC @ forced],
                soft + [np.full(N * p, 8)],
                low + [below],
                high + [above],
            )
        self.H, self.rows, self.sense = (
            (H + H.T) / 2,
            np.vstack(rows),
            np.concatenate(soft).astype(np.intc),
        )
        self._moving = len(self.rows) > 0  # whether the bounds change from step to step
        low, high = np.vstack(low), np.vstack(high)
        self.matrix = np.vstack([estimate, f, high, low] if self._moving else [estimate, f])
        self.z, self._out, self.failures = one[0].copy(), np.zeros(len(self.matrix)), 0
        self._state, self.input, self._y, self._r, _ = np.split(self.z, np.cumsum([n + p, m, p, p]))
        self._next, self._f, self._high, self._low = np.split(
            self._out, np.cumsum([n + p, N * m, len(high)])
        )
        self.low, self.high, self._m = low @ self.z, high @ self.z, m
        self.qp = daqp.Model()
        self.qp.setup(self.H, np.zeros(N * m), self.rows, self.high, self.low, self.sense)
        self.qp.settings = {"rho_soft": softness}

    def moves_bounds(self):
        """From now on each step takes `low` and `high` as they stand. For input limits alone."""
        self._moving, self._high, self._low = True, self.high, self.low

    def follow(self, y, setpoints):
        return self.step(y, setpoints[-1], self._ahead.dot(setpoints.ravel()))

    def step(self, y, setpoint, ahead=None):
        self._y[:], self._r[:] = y, setpoint
        self.matrix.dot(self.z, self._out)
        self._state[:] = self._next
        if ahead is not None:
            self._f += ahead
        if self._moving:
            self.qp.update(f=self._f, bupper=self._high, blower=self._low)
        else:
            self.qp.update(f=self._f)
        plan, _, flag, _ = self.qp.solve()
        if flag > 0:
            self.input[:] = plan[: self._m]
        else:  # hold the input, and drop the warm start
            self.failures += 1
            self.qp.update(sense=self.sense)
        return self.input.copy()
