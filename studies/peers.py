"""Two plain ways to identify a plant, written apart from the package, to score it beside."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize


def _past(signals, depth, columns, first):
    return np.vstack([signals[:, first + k : first + k + columns] for k in range(depth)])


def n4sid(u, y, order, depth):
    """Van Overschee and De Moor's algorithm, from the state sequence."""
    columns = u.shape[1] - 2 * depth + 1
    past = np.vstack([_past(u, depth, columns, 0), _past(y, depth, columns, 0)])
    known = np.vstack([past, _past(u, depth, columns, depth)])
    mix = np.linalg.lstsq(known.T, _past(y, depth, columns, depth).T, rcond=1e-10)[0].T
    _, sizes, right = np.linalg.svd(mix[:, : len(past)] @ past, full_matrices=False)
    x = np.sqrt(sizes[:order, None]) * right[:order]
    now = slice(depth, depth + columns - 1)
    given, wanted = np.vstack([x[:, :-1], u[:, now]]), np.vstack([x[:, 1:], y[:, now]])
    both = np.linalg.lstsq(given.T, wanted.T, rcond=1e-10)[0].T
    n = len(x)
    return both[:n, :n], both[:n, n:], both[n:, :n], both[n:, n:]


def best_n4sid(u, y):
    """N4SID at the order and depth with the best free run on the record itself."""
    deepest = max(u.shape[1] // (3 * (len(u) + len(y)) + 2), 1)
    models = [
        n4sid(u, y, order, depth)
        for depth in {min(10, deepest), min(20, deepest)}
        for order in range(1, min(8, depth * len(y)) + 1)
    ]
    return max(models, key=lambda model: fit(model, u, y).mean())


def kernel_arx(u, y):
    """An ARX model under a tuned-correlated kernel, by marginal likelihood, for each output."""
    p, signals = len(y), np.vstack([y, u])
    depth = max(min(20, u.shape[1] // 6), 2)
    late = [signals[:, depth - k : signals.shape[1] - k] for k in range(depth + 1)]
    X = np.vstack([np.stack(late[1:], 1)[:p], np.stack(late[:-1], 1)[p:]])
    X = X.reshape(-1, X.shape[-1])
    gram, steps = X @ X.T, np.maximum.outer(np.arange(depth), np.arange(depth))

    def posterior(x, wanted):
        sizes = np.exp(np.repeat(x[:2], [p, len(u)]))
        tuned = np.linalg.cholesky(x[2] ** steps + 1e-12 * np.eye(depth))
        root = np.kron(np.diag(np.sqrt(sizes)), tuned)
        factor = cho_factor(np.eye(len(X)) + root.T @ gram @ root)
        cross = root.T @ (X @ wanted)
        mean = cho_solve(factor, cross)
        square = max(wanted @ wanted - cross @ mean, 1e-12)
        return len(wanted) * np.log(square) + 2 * np.log(factor[0].diagonal()).sum(), root @ mean

    rows = []
    for wanted in late[0][:p]:
        found = minimize(
            lambda x, wanted=wanted: posterior(x, wanted)[0],
            [3.0, 3.0, 0.7],
            bounds=[(-8, 16), (-8, 16), (0.1, 0.98)],
        )
        rows.append(posterior(found.x, wanted)[1].reshape(-1, depth))
    parts = np.transpose(rows, (2, 0, 1))
    own, B = parts[:, :, :p], np.pad(parts[:, :, p:], ((0, 1), (0, 0), (0, 0)))
    A = np.eye(p * depth, k=p)
    A[:, :p] = own.reshape(-1, p)
    return A, (B[1:] + own @ B[0]).reshape(p * depth, -1), np.eye(p, p * depth), B[0]


def fit(model, u, y, first=None, reading=np.asarray):
    """The fit in percent of a free run, from the initial state that suits the `first` readings.

    It is taken on `reading(y)`, for a model with curves on its outputs.
    """
    A, B, C, D = model
    if np.abs(np.linalg.eigvals(A)).max() > np.exp(30 / u.shape[1]):
        return np.full(len(y), -np.inf)
    x, seen, forced, free = np.zeros(len(A)), C, [], []
    for now in u.T:
        forced.append(C @ x + D @ now)
        free.append(seen)
        x, seen = A @ x + B @ now, seen @ A
    errors, free = y.T - forced, np.array(free)
    start = np.linalg.lstsq(free[:first].reshape(-1, len(A)), errors[:first].ravel(), rcond=1e-9)[0]
    run, y = reading(y - (errors - free @ start).T)[:, first:], reading(y)[:, first:]
    spread = np.linalg.norm(y - y.mean(axis=1, keepdims=True), axis=1)
    return 100 * (1 - np.linalg.norm(y - run, axis=1) / spread)
