"""Algorithm 1 as the paper prints it: the oracle. It shares no code with the package.

The one liberty is the tolerance of each pseudoinverse, without which it fails in floating point.
"""

import numpy as np


def hankel(signal, depth):
    return np.vstack([signal[:, k : signal.shape[1] - depth + 1 + k] for k in range(depth)])


def pinv(matrix, tolerance=1e-11):
    return np.linalg.pinv(matrix, rcond=tolerance)


def lemma_1_matrix(record, n):
    m, p = len(record.inputs), len(record.outputs)
    H = np.vstack([hankel(record.inputs, n + 1), hankel(record.outputs, n + 1)])
    repeat = np.vstack(
        [np.tile(np.eye(m, m + p), (n + 1, 1)), np.tile(np.eye(p, m + p, m), (n + 1, 1))]
    )
    return (H @ pinv(H) - np.eye(len(H))) @ repeat


class PrintedAlgorithm:
    def __init__(self, record, n, mu, gamma, weights):
        self.n, self.mu, self.gamma = n, mu, gamma
        self.m, self.p = m, p = len(record.inputs), len(record.outputs)
        last = 2 * n + mu + 1
        self.u_rows, self.y_rows = hankel(record.inputs, last), hankel(record.outputs, last)
        U, Y, identity = self.U, self.Y, np.eye(self.u_rows.shape[1])
        Q = weights
        if not isinstance(weights, np.ndarray):
            Q = np.vstack(
                [
                    weights.beta * identity,
                    weights.inputs * self.u_rows,
                    weights.outputs * self.y_rows,
                ]
            )
        self.H_alpha = np.vstack([U(1, n), U(n + 1, last), Y(1, n)])
        self.H_beta = np.vstack([U(1, n), U(n + mu + 1, last), Y(1, n), Y(n + mu + 1, last - 1)])
        self.alpha_map, inverse = pinv(self.H_alpha), pinv(self.H_beta)
        self.Q_tilde = (identity - pinv(Q @ (identity - inverse @ self.H_beta), 1e-9) @ Q) @ inverse
        S = lemma_1_matrix(record, n)
        self.projector = np.eye(m + p) - pinv(S, 1e-7) @ S
        self.start(np.zeros((m, n)), np.zeros((p, n)))

    def U(self, first, last):
        return self.u_rows[(first - 1) * self.m : last * self.m]

    def Y(self, first, last):
        return self.y_rows[(first - 1) * self.p : last * self.p]

    def start(self, inputs, outputs):
        """Hold the last input for one more sample, which is the paper's t = -1."""
        self.past_u, self.past_y = inputs[:, -self.n :].T.ravel(), outputs[:, -self.n :].T.ravel()
        self.input = self.u_s = inputs[:, -1]
        self.u_hat = np.tile(self.input, self.mu + 1)
        known = [self.past_u, np.tile(self.input, self.mu + self.n + 1), self.past_y]
        self.coefficients = self.alpha_map @ np.concatenate(known)

    def step(self, y, cost):
        n, mu, m, p, U, Y = self.n, self.mu, self.m, self.p, self.U, self.Y
        self.noise_estimate = y - Y(n + 1, n + 1) @ self.coefficients
        self.past_u = np.append(self.past_u[m:], self.input)
        self.past_y = np.append(self.past_y[p:], y - self.noise_estimate)
        known = np.concatenate([self.past_u, self.u_hat[m:], np.tile(self.u_s, n + 1), self.past_y])
        alpha = self.alpha_map @ known
        z_hat = np.append(self.u_s, Y(n + mu + 1, n + mu + 1) @ alpha)
        self.z_s = self.projector @ (
            z_hat - self.gamma * np.asarray(cost.gradient(z_hat[:m], z_hat[m:]))
        )
        self.u_s = self.z_s[:m]
        g = np.concatenate(
            [
                np.zeros(m * n),
                np.tile(self.u_s, n + 1) - U(n + mu + 1, 2 * n + mu + 1) @ alpha,
                np.zeros(p * n),
                np.tile(self.z_s[m:], n) - Y(n + mu + 1, 2 * n + mu) @ alpha,
            ]
        )
        beta = self.Q_tilde @ g
        self.residual = max(
            np.abs(self.H_alpha @ alpha - known).max(), np.abs(self.H_beta @ beta - g).max()
        )
        self.coefficients = alpha + beta
        self.u_hat = U(n + 1, n + mu + 1) @ self.coefficients
        self.input = U(n + 1, n + 1) @ self.coefficients
        return self.input
