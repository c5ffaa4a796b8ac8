"""Files of format versions 1 to 4, in the terms of version 5, which saves everything by name."""

from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._design.design import Design
from ..._design.limits import as_limits
from ..._model.plain import Groups
from ..._runner.starting import blank
from ..._step.bounds import Bounds
from ..._step.schedule import ONE_DESIGN

_RENAMED = {"foretold": "predicted", "escape": "divergence", "wish": "unlimited_target"}
# Version 4 kept these in one array, in this order.
_DETECTOR = (
    "observed observers innovations baseline has_baseline smoothed mean_squares evidence pending "
    "setpoint_change filtered_target filtered_unlimited standstills swings excursion fault"
).split()
# Of the numbers that versions 2 and 3 kept for each output: a `Standstill`, and the first `Swings`.
_TREND_SIZE = 21
_STANDSTILL = [0, 1, 2, 3]
_SWINGS = [4, 5, 6, 9, 8, 10, 12, 14, 15, 16, 17]


def migrated(header: dict[str, Any], groups: Groups) -> tuple[dict[str, Any], Groups]:
    """The new header holds the arrays themselves. `named_anew` finishes the state."""
    designs = []
    for k, own_header in enumerate(header.get("designs", [header])):
        prefix = f"{k}." * ("designs" in header)
        own = {n.removeprefix(prefix): groups[n] for n in groups if n.startswith(prefix)}
        settings = _settings(own_header, own)
        state = dict(own["state"])
        if header["version"] == 1:
            # It wrote out the default solver, where None now leaves the choice to the reader.
            default = "casadi" if settings["limits"] else "pinv"
            solver = None if settings["solver"] == default else settings["solver"]
            settings |= {"solver": solver, "chosen": ["order"]}
            state |= own["start"] | {"failures": np.array([header["solver_failures"]])}
        if not k:
            history = state.get("history", np.zeros((0, len(groups["model"]["scale"]))))
        state.pop("history", None)
        sizes = own["evidence"]["gain_std"].shape[0], len(state["input"])
        plain = {"settings": settings, "gains": _gains(own, *sizes), "state": state}
        designs.append(own_header | plain | {"records": header["records"]})
    points = groups["schedule"]["points"] if "designs" in header else ONE_DESIGN.points
    header = {"scheduled_by": None} | header | {"designs": designs}
    return header, groups | {"loop": {"points": points, "history": history}}


def _settings(header: dict[str, Any], groups: Groups) -> dict[str, Any]:
    settings = {"chosen": []} | header["settings"]
    options = groups.get("options", {})
    limits = {"confidence": settings.pop("confidence", None), "ranks": options.get("ranks")}
    if bounds := groups.get("limits"):
        limits = vars(as_limits(Bounds(**bounds), **limits))
    return settings | {
        "weights": header["weights"] or groups.get("weights", {}).get("Q"),
        "limits": limits if any(one is not None for one in limits.values()) else None,
        "stabilizer": groups.get("stabilizer"),
        "move_weight": options.get("move_weight"),
        "manual": options.get("manual"),
        "fallback": "hold" if header.get("hold") else options.get("fallback"),
    }


def _gains(groups: Groups, p: int, m: int) -> dict[str, Any]:
    def numbers(group: str) -> dict[str, Any]:
        return {name: array[()] for name, array in groups[group].items()}

    options = groups.get("options", {})
    tuning = bandwidths = None
    if "tuning" in groups:
        tuning = numbers("tuning") | {name: options.get(name) for name in ("travel", "offset_free")}
        tuning["sign_open"] = tuning.pop("doubted")
    if "briskness" in options:  # version 3: one share and one time, and the outputs' own rates
        common = {"floors": np.zeros((m, p)), "follows": False}
        bandwidths = [
            common | {"share": share, "times": np.full(p, time), "settling": time}
            for share, time in options["briskness"].tolist()
        ]
    elif "free_bandwidth" in groups:
        bandwidths = [numbers("free_bandwidth"), numbers("limited_bandwidth")]
    gain = options.get("prestabilizing")
    return {"tuning": tuning, "prestabilizing": gain, "bandwidths": bandwidths}


def named_anew(design: Design, saved: dict[str, Array], version: int) -> dict[str, Array]:
    """Return a state's parts by their present names. That takes the sizes of its design."""
    if version > 4:
        return saved
    if version == 1:
        return _state_of_version_1(design, saved)
    parts = {_RENAMED.get(name, name): part for name, part in saved.items()}
    joined = parts.pop("watch")
    if design.detector is None:
        return parts
    sizes = {name: len(getattr(blank(design), name)) for name in _DETECTOR}
    if version < 4:  # they had evidence for each suspect, and no sums over the swings
        trends = design.prediction.p * _TREND_SIZE
        sizes |= {"evidence": sizes["pending"], "standstills": trends, "swings": 0, "excursion": 0}
    parts |= dict(zip(sizes, np.split(joined, np.cumsum([*sizes.values()])[:-1]), strict=True))
    if version < 4:
        outputs = parts["standstills"].reshape(-1, _TREND_SIZE)
        swings = blank(design).swings.reshape(len(outputs), -1)
        swings[:, : len(_SWINGS)] = outputs[:, _SWINGS]
        parts["swings"] = swings.ravel()
        parts["standstills"] = outputs[:, _STANDSTILL].ravel()
        parts["evidence"] = parts["evidence"].max(keepdims=True)
        del parts["excursion"]
    return parts


def _state_of_version_1(design: Design, saved: dict[str, Array]) -> dict[str, Array]:
    prediction = design.prediction
    s = blank(design)
    s.readings[prediction.p :] += prediction.disturbance_scale * saved["load"]
    # It kept every offset, and the stabilizer's whole state.
    offsets = saved["offset"][len(saved["offset"]) + len(saved["stabilizer"]) - len(s.estimate) :]
    predicted = saved["x"][len(saved["x"]) - len(saved["stabilizer"]) :]
    same = "x", "plan", "target", "noise", "input", "failures"
    return {name: saved[name].ravel() for name in same} | {
        "readings": s.readings,
        "disturbance": saved["load"],
        "estimate": np.append(offsets, saved["stabilizer"] - predicted),
        "unseen": s.unseen + saved["unseen"],
        "state_unknown": s.state_unknown + saved["state_unknown"],
        "drift": s.drift + saved["lead"],
        "hessian": saved["curvature"],
    }
