"""Algorithm 1 of Nonhoff and Müller, with the paper's symbols and equation numbers. Start here.

To see a change of your own, edit `step` and design with ``solver="numpy"``: by default the C kernel
runs in this file's place. Each call takes values and returns one, so any line can be replaced.
`algorithm.py` has what we add around the step.
"""

from .._base.checks import Array
from .bounds import Bounds
from .equations import Sample
from .estimator import Estimator
from .plan.planner import Planner
from .state import State
from .target.descent import Descent


def step(
    estimator: Estimator,
    descent: Descent,
    planner: Planner,
    state: State,
    sample: Sample,
    bounds: Bounds,
) -> tuple[State, Array]:
    """Take the reading ỹ and the cost L of the last sample, and return α + β and ẑ^μ.

    The coefficients α and β stand for trajectories. Each is kept as all of it that matters, its
    state and its planned inputs, and not as one number for each column of the Hankel matrix.
    """
    state = estimator.with_readings(state, sample.measured)
    e_hat = estimator.estimate_noise(state, sample.y)  # (5): the reading, less its prediction
    alpha = estimator.alpha_step(state, e_hat, sample.y)  # (6): correct the past, shift the plan
    alpha = estimator.with_forecast(alpha, sample)  # ours, for a preview
    z_hat = estimator.predict_steady_state(alpha)  # (7): where that plan ends, μ steps ahead
    z_s = descent.gradient_step(alpha, z_hat, sample.cost, bounds)  # (8): down the cost
    planned = planner.beta_step(alpha, z_s, sample, bounds)  # (9) to (11): a plan that ends at zˢ
    return planned, z_hat
