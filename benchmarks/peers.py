"""The peers, each at its best settings. They are imported only when they run."""

import itertools

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from .tasks import BOUNDS, HORIZON, INPUT_WEIGHT, WEIGHTS


def daqp_mpc(task):
    from .daqp_mpc import DaqpMPC

    plant = task.plant
    return DaqpMPC(plant.A, plant.B, plant.C, HORIZON, input_weight=INPUT_WEIGHT, **task.limits)


def on_daqp(task):
    peer = daqp_mpc(task)
    return lambda u, y, setpoint: peer.step(y, setpoint)


def relimited_on_daqp(task):
    """Its fastest way to new bounds: they go in with the one update that each step makes."""
    peer, bounds = daqp_mpc(task), itertools.cycle(BOUNDS)
    peer.moves_bounds()

    def step(u, y, setpoint):
        most = next(bounds)
        peer.high.fill(most)
        peer.low.fill(-most)
        return peer.step(y, setpoint)

    return step


def reweighted_on_daqp(task):
    """Its fastest way to a new input weight: H and f are affine in it, and the tail is kept."""
    peer, weights = daqp_mpc(task), itertools.cycle(WEIGHTS)
    of_state, of_target, G, wanted = peer.parts
    m, size = G.shape[1], len(peer.H)
    squares, basis = np.linalg.eigh(G.T @ G)
    estimates = len(peer.matrix) - size
    matrix = np.vstack([peer.matrix[:estimates], of_state, basis.T @ G.T @ wanted])
    of_target, tiled = of_target @ basis, np.tile(basis, (HORIZON, 1))
    H, out = peer.H.copy(), np.zeros(len(matrix))
    diagonal, bare = H.reshape(-1)[:: size + 1], H.diagonal() - INPUT_WEIGHT
    following, free, projected = np.split(out, [estimates, estimates + size])
    state, _, reading, target, _ = np.split(peer.z, np.cumsum([estimates, m, len(G), len(G)]))

    def step(u, y, setpoint):
        weight = next(weights)
        reading[:], target[:] = y, setpoint
        matrix.dot(peer.z, out)
        state[:] = following
        steady = projected / (squares + weight)
        np.add(bare, weight, diagonal)
        peer.qp.update(H=H, f=free - of_target.dot(steady) - weight * tiled.dot(steady))
        peer.input[:] = peer.qp.solve()[0][:m]
        return peer.input.copy()

    return step


def do_dpc(task):
    """Subspace predictive control in closed form, with the shortest past that fixes the state."""
    from do_dpc.control_utils.control_structs import InputOutputTrajectory
    from do_dpc.dpc.dpc_structs import DPCParameters
    from do_dpc.dpc.spc import SPC

    (p, m), last = task.plant.D.shape, None
    weights = DPCParameters(Q=np.eye(p), R=INPUT_WEIGHT * np.eye(m), tau_p=2, tau_f=HORIZON)
    peer = SPC(weights, InputOutputTrajectory(y=task.record.outputs, u=task.record.inputs))

    def step(u, y, setpoint):
        nonlocal last
        if setpoint is not last:
            last = setpoint
            peer.update_tracking_reference(setpoint, np.zeros(m))
        peer.update_past_measurements(np.concatenate((y, u)))
        peer.solve()
        return peer.get_next_control_action()

    return step


class HouseOnDaqp:
    """The house's problem on a persistent DAQP workspace: the true model, a Kalman filter with a
    load, soft comfort limits, and as much of a quadratic term as ours has."""

    def __init__(self, house):
        import daqp

        (A, B, C), N = (house.HOUSE.A, house.HOUSE.B, house.HOUSE.C), house.DAY
        self.A, self.B = np.block([[A, B[:, :1]], [np.zeros((1, 2)), 1]]), np.vstack([B, [0, 0]])
        self.C, self.x, self.band = np.append(C, 0), np.append(house.START, 0), house.BAND
        S = solve_discrete_are(self.A.T, self.C[:, None], block_diag(1e-4 * np.eye(2), 1e-2), 1e-3)
        self.L = self.A @ S @ self.C / (self.C @ S @ self.C + 1e-3)
        seen = np.array([self.C @ np.linalg.matrix_power(self.A, k) for k in range(N + 1)])
        heat, weather = (
            np.tril(pulse[np.subtract.outer(np.arange(N), np.arange(N))])
            for pulse in (seen @ self.B).T
        )
        self.free = np.hstack([seen[1:], weather])
        self.high, self.low = np.full(2 * N, house.MOST_HEAT), np.zeros(2 * N)
        self.qp, self.u = daqp.Model(), np.array([3.3])
        self.qp.setup(
            2e-3 * np.eye(N),
            np.zeros(N),
            heat,
            self.high,
            self.low,
            np.repeat([0, 8], N).astype(np.intc),
        )
        self.qp.settings = {"rho_soft": 1e-4}

    def step(self, y, weather, prices, forecast):
        self.x = self.A @ self.x + self.B @ [self.u[0], weather] + self.L * (y - self.C @ self.x)
        free, count = self.free @ np.concatenate((self.x, forecast)), len(prices)
        self.low[count:], self.high[count:] = self.band[0] - free, self.band[1] - free
        self.qp.update(f=prices - 2e-3 * 3.3, bupper=self.high, blower=self.low)
        self.u = self.qp.solve()[0][:1].copy()
        return self.u
