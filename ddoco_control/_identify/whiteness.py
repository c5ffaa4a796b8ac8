"""Whether a fit's innovations are what its model says: white, and free of the inputs."""

import numpy as np
from scipy.stats import chi2

from .._solvers.normal import solve_definite
from .candidates import Joint, PerOutput


def is_falsified(candidate: PerOutput | Joint) -> bool:
    """Say whether the innovations depend on their past, the inputs, or the run's level."""
    if isinstance(candidate, Joint):
        fit = candidate.fit
        cases = [
            (fit.problem.pieces, i, noise, [run[i] for run in fit.runs])
            for i, noise in enumerate(fit.problem.noises)
        ]
    else:
        cases = [(fit.task.pieces, 0, fit.structure.noise, fit.runs) for fit in candidate.fits]
    for pieces, i, noise, runs in cases:
        k = int(np.argmax([piece.length for piece in pieces]))
        piece, run, gaps = pieces[k], runs[k], pieces[k].gaps[i]
        change, skipped = np.diff(run, prepend=run[0]), 20
        e = noise.innovations(piece.outputs[i] - run, gaps)
        if len(e) < 4 * skipped:
            continue
        late = np.vstack([piece.late(lag) for lag in (1, 2, 4, 8, 16)])
        curved = np.array([run**2, run**3, run * change, np.abs(change)])
        tests = [noise.innovations(late, gaps), noise.innovations(curved, gaps)]
        for rows in [*tests, np.array([np.roll(e, lag) for lag in range(1, 11)])]:
            rows = rows[:, skipped:] - rows[:, skipped:].mean(axis=1, keepdims=True)
            cross = rows @ e[skipped:]
            explained = cross @ solve_definite(rows @ rows.T, cross, 1e-10)
            if explained > chi2.isf(1e-4, len(rows)) * (np.mean(e[skipped:] ** 2) + 1e-8):
                return True
    return False
