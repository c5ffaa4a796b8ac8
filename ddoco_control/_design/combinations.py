"""The options beside each other and the fit, and the defaults that follow from them."""

from dataclasses import replace
from typing import Any

from .._base.checks import warn
from .._model.identification import Identification, instability
from .._step.bounds import Bounds
from .._step.kernel.stepper import kernel_is_built
from .defaults import defaults_for
from .feedback.stabilizing import check_stable
from .options import ARGUMENTS, Settings
from .tuning.gains import JITTER, PEAK_SENSITIVITY


def check_combination(options: Settings) -> None:
    """Refuse options that exclude each other, whatever the plant."""
    if options.gradient_step and (options.step_size is not None or options.solver == "compiled"):
        raise ValueError(
            "`gradient_step` takes the place of ours, and runs in Python. Leave out `step_size` "
            "and solver='compiled'."
        )
    if options.plan_constraints and (options.stabilizer or options.solver in ("compiled", "pinv")):
        raise ValueError(
            "`plan_constraints` are solved by CasADi, and bind the whole input. Leave out `solver` "
            "and `stabilizer`."
        )
    if options.solver == "compiled" and not kernel_is_built():
        raise ValueError(
            "solver='compiled' needs the C kernel, which was not built. Install a C compiler and "
            "then this package again, or leave `solver` out."
        )
    tuned = _stated(options, "peak_sensitivity", "jitter")
    if tuned and (own := _stated(options, "feedback", "stabilizer")):
        raise ValueError(
            f"`{own[0]}` sets the feedback itself, so it excludes `{tuned[0]}`. Leave one out."
        )
    own = _stated(options, "feedback", "stabilizer", "step_size", "plan_constraints")
    if own and options.adapt is not None:
        raise ValueError(
            f"`adapt` keeps the tuned feedback as it was designed, and excludes `{own[0]}`. Leave "
            "one out."
        )
    check_may_be_limited(options.bounds, options.solver, options.stabilizer)
    check_may_switch(options)


def check_may_switch(settings: Settings) -> None:
    if settings.switches and settings.plan_constraints:
        raise ValueError("`levels` exclude `plan_constraints`. Leave one of them out.")


def check_may_be_limited(bounds: Bounds | None, solver: str | None, stabilizer: Any) -> None:
    if bounds is not None and solver == "pinv":
        raise ValueError(
            "solver='pinv' is a closed form, which cannot keep `limits`. Leave `solver` out."
        )
    if bounds is not None and stabilizer is not None:
        raise ValueError(
            "`limits` cannot be combined with a `stabilizer`: it answers the readings at once, and "
            "cutting its input short could lose the plant. Leave the stabilizer out: the default "
            "feedback holds such a plant, within limits."
        )


def with_defaults(identified: Identification, options: Settings) -> Settings:
    """A default horizon and a tuned feedback's rate are yet to be found."""
    model = identified.model
    defaults = defaults_for(identified)
    order = options.order or model.order
    if order < model.order or (order > model.order and not defaults.on_hankel):
        raise ValueError(
            f"`order` = {order} does not fit the Behavior, whose order is {model.order}. Leave it "
            "out, or pass it to `Behavior`."
        )
    peak = jitter = None
    if _is_tuned(identified, options):
        peak = options.peak_sensitivity or PEAK_SENSITIVITY
        jitter = options.jitter or JITTER
    else:
        check_stable(identified, options.stabilizer)
    weighs_moves = options.move_weight is not None
    replan = options.replan
    if replan is None:
        replan = options.weights is None and (peak is not None or weighs_moves)
    if replan and options.weights is not None:
        warn(
            "`weights` has no effect beside `replan=True`, which weighs the plan by the cost. "
            "Leave one of them out."
        )
    if weighs_moves and not replan:
        raise ValueError("`move_weight` is part of the plan's cost, so it needs `replan=True`.")
    stated = ["limits", *_stated(options, *ARGUMENTS)]
    return replace(
        options,
        order=order,
        feedback=defaults.feedback if options.feedback is None else options.feedback,
        replan=replan,
        peak_sensitivity=peak,
        jitter=jitter,
        chosen=tuple(name for name in ARGUMENTS if name not in stated),
    )


def _stated(options: Settings, *names: str) -> list[str]:
    return [name for name in names if getattr(options, name) is not None]


def _is_tuned(identified: Identification, options: Settings) -> bool:
    """The paper's own options ask for Algorithm 1, which has no feedback, so adding it is told."""
    if _stated(options, "feedback", "stabilizer"):
        return False
    if _stated(options, "peak_sensitivity", "jitter", "adapt"):
        return True
    closes_loop = defaults_for(identified).closes_loop
    if not (reason := instability(identified)):
        return closes_loop
    remedy = (
        "For Algorithm 1 on the prestabilized plant, as the paper remarks, add "
        "`stabilizer=design_stabilizer(record)`. For our own feedback, state `peak_sensitivity`."
    )
    papers = _stated(options, "step_size", "weights")
    if len(papers) == 2 and not closes_loop:
        raise ValueError(f"{reason} Algorithm 1 assumes a stable plant. {remedy}")
    if papers:
        warn(f"{reason} So feedback was added, and this is not the paper's Algorithm 1. {remedy}")
    return True


def check_may_be_priced(settings: Settings) -> None:
    excluding = _stated(settings, "stabilizer", "gradient_step")
    if settings.solver == "pinv":
        excluding.append("solver='pinv'")
    if excluding:
        raise ValueError(
            f"A Tariff is solved by QPs for the target and the plan, which `{excluding[0]}` "
            "excludes. Design without it."
        )
