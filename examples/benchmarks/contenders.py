"""Each contender's set-up, which returns its step. The peers are imported only when they run."""

import functools
import itertools

import casadi
import numpy as np
from task import HORIZON, INPUT_WEIGHT, INPUTS, LIMIT, OUTPUTS, PAST, STATES, STEPS

import ddoco_control as dd


def design(task, replan=True):
    limits = dd.Limits(inputs=(-LIMIT, LIMIT)) if task.limited else None
    return dd.DataDrivenOCOController(task.record, horizon=HORIZON, replan=replan, limits=limits)


def ours(task, replan=True):
    controller, last, cost = design(task, replan), None, None

    def step(u, y, x, setpoint):
        nonlocal last, cost
        if setpoint is not last:
            last, cost = (
                setpoint,
                dd.QuadraticCost(output_target=setpoint, input_weight=INPUT_WEIGHT),
            )
        return controller.step(y, cost)

    return step


def ours_new_weight(task, jumps=False):
    """The weight swings threefold: smoothly, or by a fresh draw at every step."""
    swing = (
        np.random.default_rng(0).uniform(-1, 1, STEPS) if jumps else np.sin(np.arange(STEPS) / 10)
    )
    controller, weights = design(task), itertools.cycle((INPUT_WEIGHT * (1 + swing / 2)).tolist())
    return lambda u, y, x, setpoint: controller.step(
        y, dd.QuadraticCost(output_target=setpoint, input_weight=next(weights))
    )


def ours_casadi_cost(task):
    u, y, r = casadi.SX.sym("u", INPUTS), casadi.SX.sym("y", OUTPUTS), casadi.SX.sym("r", OUTPUTS)
    value = (casadi.sumsqr(y - r) + INPUT_WEIGHT * casadi.sumsqr(u)) / 2
    controller, cost = design(task), dd.CasadiCost(casadi.Function("cost", [u, y, r], [value]))
    return lambda u, y, x, setpoint: controller.step(y, cost.at(setpoint))


def do_dpc(task, solver="OSQP"):
    from do_dpc.control_utils.control_structs import InputOutputTrajectory
    from do_dpc.dpc.dpc_structs import DPCParameters
    from do_dpc.dpc.spc import SPC

    weights = DPCParameters(
        Q=np.eye(OUTPUTS), R=INPUT_WEIGHT * np.eye(INPUTS), tau_p=PAST, tau_f=HORIZON
    )
    peer = SPC(weights, InputOutputTrajectory(y=task.record.outputs, u=task.record.inputs))
    if task.limited:  # two vector constraints are far faster than `add_input_constraints`
        peer.add_custom_constraints([peer.u_f_cp <= LIMIT, peer.u_f_cp >= -LIMIT])
        peer.build_optimization_problem()
        peer.solve(solver=solver)  # cvxpy compiles on the first solve
    last = None

    def step(u, y, x, setpoint):
        nonlocal last
        if setpoint is not last:
            last = setpoint
            peer.update_tracking_reference(setpoint, np.zeros(INPUTS))
        peer.update_past_measurements(np.concatenate((y, u)))
        peer.solve(solver=solver)
        return peer.get_next_control_action()

    return step


_IPOPT = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0} | {
    f"ipopt.{part}_constant": "yes" for part in ("hessian", "jac_c", "jac_d")
}


def do_mpc(task):
    import do_mpc

    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (STATES, 1)), model.set_variable("_u", "u", (INPUTS, 1))
    r = model.set_variable("_tvp", "r", (OUTPUTS, 1))
    model.set_rhs("x", casadi.DM(task.plant.A) @ x + casadi.DM(task.plant.B) @ u)
    model.setup()
    peer = do_mpc.controller.MPC(model)
    peer.set_param(n_horizon=HORIZON, t_step=1.0, store_full_solution=False, nlpsol_opts=_IPOPT)
    error = casadi.sumsqr(casadi.DM(task.plant.C) @ x - r)
    peer.set_objective(mterm=error, lterm=error + INPUT_WEIGHT * casadi.sumsqr(u))
    peer.set_rterm(u=0.0)
    if task.limited:
        peer.bounds["lower", "_u", "u"], peer.bounds["upper", "_u", "u"] = -LIMIT, LIMIT
    reference, last = peer.get_tvp_template(), None
    peer.set_tvp_fun(lambda _: reference)
    peer.setup()
    peer.set_initial_guess()

    def step(u, y, x, setpoint):
        nonlocal last
        if setpoint is not last:
            last = reference["_tvp", :, "r"] = setpoint
        return peer.make_step(x[:, None])

    return step


def deepctools(task):
    import deepctools

    samples, bounds = len(task.record), {"lbu": [-LIMIT] * INPUTS, "ubu": [LIMIT] * INPUTS}
    limits = {"ineqconidx": {"u": list(range(INPUTS))}, "ineqconbd": bounds} if task.limited else {}
    peer = deepctools.deepctools(
        INPUTS, OUTPUTS, samples, PAST, HORIZON, task.record.inputs.T, task.record.outputs.T,
        np.eye(OUTPUTS * HORIZON), INPUT_WEIGHT * np.eye(INPUTS * HORIZON),
        lambda_g=np.eye(samples - PAST - HORIZON + 1), sp_change=True, svd=True, **limits,
    )  # fmt: skip
    peer.init_DeePCsolver(uloss="u", opts=_IPOPT)
    inputs, outputs = np.zeros(INPUTS * PAST), np.zeros(OUTPUTS * PAST)

    def step(u, y, x, setpoint):
        nonlocal inputs, outputs
        inputs, outputs = np.append(inputs[INPUTS:], u), np.append(outputs[OUTPUTS:], y)
        given = (inputs, outputs, np.zeros(INPUTS * HORIZON), np.tile(setpoint, HORIZON))
        return peer.solver_step(*(part[:, None] for part in given))[0][:INPUTS]

    return step


def direct_data_driven_mpc(task):
    from direct_data_driven_mpc.lti_data_driven_mpc_controller import LTIDataDrivenMPCController

    peer = LTIDataDrivenMPCController(
        n=PAST, m=INPUTS, p=OUTPUTS, u_d=task.record.inputs.T, y_d=task.record.outputs.T, L=HORIZON,
        Q=np.eye(OUTPUTS * HORIZON), R=INPUT_WEIGHT * np.eye(INPUTS * HORIZON),
        u_s=np.zeros((INPUTS, 1)), y_s=np.zeros((OUTPUTS, 1)), use_terminal_constraints=False,
        U=np.tile([-LIMIT, LIMIT], (INPUTS, 1)) if task.limited else None,
    )  # fmt: skip
    peer.set_past_input_output_data(np.zeros((INPUTS * PAST, 1)), np.zeros((OUTPUTS * PAST, 1)))
    last = None

    def step(u, y, x, setpoint):
        nonlocal last
        if setpoint is not last:
            last = setpoint
            peer.set_input_output_setpoints(np.zeros((INPUTS, 1)), setpoint[:, None])
        peer.store_input_output_measurement(u[:, None], y[:, None])
        try:
            peer.update_and_solve_data_driven_mpc()
        except ValueError:  # its solver gives up now and then; follow the last plan
            return peer.get_optimal_control_input_at_step(1)
        return peer.get_optimal_control_input_at_step(0)

    return step


OURS = "ddoco-control, replan"
PEERS = {
    "do-mpc": do_mpc,
    "deepctools": deepctools,
    "direct-data-driven-mpc": direct_data_driven_mpc,
}
_BOTH = {OURS: ours, "ddoco-control, smallest correction": functools.partial(ours, replan=False)}
FREE = (
    _BOTH
    | {
        "ddoco-control, new weight each step": ours_new_weight,
        "ddoco-control, random weight each step": functools.partial(ours_new_weight, jumps=True),
        "ddoco-control, CasadiCost": ours_casadi_cost,
        "do-dpc": do_dpc,
    }
    | PEERS
)
LIMITED = (
    _BOTH
    | {f"do-dpc, {s}": functools.partial(do_dpc, solver=s) for s in ("OSQP", "SCS", "CLARABEL")}
    | PEERS
)
