"""The steady states of linear dynamics, whether or not they integrate."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .dynamics import Dynamics


class SteadyStates(NamedTuple):
    """At rest x = states @ (w, d) and (u, y) = signals @ (w, d), for any w and disturbance d.

    The coordinate w is u itself, unless the plant integrates. Then it is orthonormal in (u, y).
    """

    states: Array
    signals: Array


def steady_states(dynamics: Dynamics, m: int) -> SteadyStates:
    """Return the steady states of dynamics whose first `m` inputs are free."""
    A, B, C, D = dynamics
    n = len(dynamics.A)
    if not dynamics.integrates:
        states, gain = dynamics.rest()
        return SteadyStates(states, np.vstack([np.eye(m, B.shape[1]), gain]))
    balance = np.hstack([A - np.eye(n), B[:, :m]])
    shown = np.vstack([np.eye(m, n + m, n), np.hstack([C, D[:, :m]])])
    left, sizes, right = np.linalg.svd(balance)
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    forced = -right[:rank].T / sizes[:rank] @ left[:, :rank].T @ B[:, m:]
    # There may be more modes at 1 than inputs, if the signals do not show them.
    _, sizes, mixes = np.linalg.svd(shown @ right[rank:].T)
    free = right[rank:].T @ mixes[:m].T / sizes[:m]
    direct = np.vstack([np.zeros((m, B.shape[1] - m)), D[:, m:]])
    forced = forced - free @ (shown @ free).T @ (shown @ forced + direct)
    return SteadyStates(
        np.hstack([free, forced])[:n], np.hstack([shown @ free, shown @ forced + direct])
    )
