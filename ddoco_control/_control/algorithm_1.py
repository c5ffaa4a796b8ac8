"""Algorithm 1 of Nonhoff and Müller, with the paper's symbols and equation numbers. Start here.

To see a change of your own, edit `step` and design with ``solver="numpy"``: by default the C kernel
runs in this file's place. `running/parts.py` has each part, and `running/algorithm.py` has what we
add around the step.
"""

from .._checks import Array
from .._costs.general import Cost
from .running.parts import StepParts


def step(parts: StepParts, y: Array, cost: Cost) -> tuple[Array, Array]:
    """Take the reading ỹ and the cost L of the last sample. Return α + β, and the next input.

    The coefficients α and β stand for trajectories. Each is kept as all of it that matters, its
    state and its planned inputs, and not as one number for each column of the Hankel matrix.
    """
    e_hat = parts.estimate_noise(y)  # (5): the reading, less its prediction
    alpha = parts.alpha_step(e_hat)  # (6): the corrected past, and the shifted plan
    z_hat = parts.predict_steady_state(alpha)  # (7): where that plan ends, μ steps ahead
    z_s = parts.gradient_step(z_hat, cost)  # (8): down the cost, along the steady states
    beta = parts.beta_step(alpha, z_s)  # (9): the correction that ends at zˢ
    u = parts.first_input(alpha + beta)  # (10) and (11): the new plan, and its first input
    return alpha + beta, u
