"""A controller as a header and arrays. Settings, gains and the state go by their tables' names."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import casadi
import numpy as np
from scipy.optimize import LinearConstraint

from ..._base.checks import Array
from ..._data.record import Record
from ..._design.constraints import Constraint, sides_of
from ..._design.design import Design, FeedbackGains
from ..._design.functions import from_instructions, instructions
from ..._design.limits import Limits
from ..._design.options import TABLE, checked
from ..._design.plan.bandwidth import Bandwidth
from ..._design.tuning.gains import Tuning
from ..._model.identification import Identification
from ..._model.plain import Groups, from_plain, to_plain
from ..._runner.snapshot import Snapshot
from ..._step.schedule import Schedule
from .migration import named_anew
from .soundness import check_controller, check_design, sound_state

_BY_INPUT = "levels", "dwell"


def plain_controller(snapshot: Snapshot) -> tuple[dict[str, Any], Groups]:
    """Each design's groups begin with its number. Only a schedule's have a fit of their own."""
    header, groups = to_plain(snapshot.identified)
    header |= {"scheduled_by": snapshot.schedule.reading, "designs": []}
    groups["loop"] = {"points": snapshot.schedule.points, "history": snapshot.history}
    for k, (design, state) in enumerate(zip(snapshot.designs, snapshot.states, strict=True)):
        design.check_step_is_ours("saved")
        scheduled = snapshot.schedule.reading is not None
        own_header, own = to_plain(design.identified) if scheduled else ({}, {})
        for name, value in ("settings", design.settings), ("gains", design.gains), ("state", state):
            own_header[name] = _spread(value, own.setdefault(name, {}))
        header["designs"].append(own_header)
        groups |= {f"{k}.{name}": own[name] for name in own if not name.startswith("record")}
    return header, groups


def controller_from(header: dict[str, Any], groups: Groups) -> Snapshot:
    whole = from_plain(header, groups)
    records = {name: arrays for name, arrays in groups.items() if name.startswith("record")}
    schedule = Schedule(header["scheduled_by"], groups["loop"]["points"])
    designs = []
    states = []
    for k, own_header in enumerate(header["designs"]):
        own = {n.removeprefix(f"{k}."): groups[n] for n in groups if n.startswith(f"{k}.")}
        identified = whole if schedule.reading is None else from_plain(own_header, own | records)
        settings, gains, parts = (
            _gathered(own_header[name], own.get(name, {}))
            for name in ("settings", "gains", "state")
        )
        design = _design(identified, settings, gains)
        designs.append(design)
        states.append(sound_state(design, named_anew(design, parts, header["version"])))
    snapshot = Snapshot(whole, schedule, designs, states, groups["loop"]["history"])
    check_controller(snapshot)
    return snapshot


def _design(identified: Identification, values: dict[str, Any], saved: dict[str, Any]) -> Design:
    if listed := (values["limits"] or {}).get("constraints"):
        values["limits"]["constraints"] = {
            name: _constraint(identified.records[0], *parts) for name, *parts in listed
        }
    for name in _BY_INPUT if values["limits"] else ():
        values["limits"][name] = dict(values["limits"].get(name) or ())
    for name, value in values.items():
        if isinstance(value, dict):
            values[name] = TABLE[name]["type"](**value)
    # A plant with no dynamics has the order 0, which a user cannot state.
    settings = checked(values | {"order": values["order"] or None}, identified.records[0])
    settings = replace(settings, order=values["order"])
    tuning = saved["tuning"] and Tuning(**saved["tuning"])
    if tuning and tuning.offset_free is not None:
        tuning = tuning._replace(offset_free=tuning.offset_free != 0)
    bandwidths = saved["bandwidths"] and tuple(Bandwidth(**one) for one in saved["bandwidths"])
    gains = FeedbackGains(tuning, saved["prestabilizing"], bandwidths)
    check_design(identified, settings, gains)
    return Design(identified, settings, gains)


def _parts(constraint: Constraint) -> list[Any]:
    if isinstance(constraint, casadi.Function):
        return [instructions(constraint)]
    if isinstance(constraint, LinearConstraint):
        return [constraint.A, constraint.lb, constraint.ub]
    return [list(constraint[0].items()), *sides_of({"": constraint})]


def _constraint(record: Record, terms: Any, low: Any = None, high: Any = None) -> Constraint:
    """Undo that."""
    if low is None:
        return from_instructions(terms, len(record.inputs), len(record.outputs))
    if isinstance(terms, np.ndarray):
        return LinearConstraint(terms, low, high)
    (least,), (most,) = low.tolist(), high.tolist()
    return dict(terms), None if least == -np.inf else least, None if most == np.inf else most


def _spread(value: Any, arrays: dict[str, Array], path: str = "") -> Any:
    """Return a value as JSON can hold it. Each array goes into `arrays`, and leaves its key."""
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, Limits):  # a user's names cannot serve as keys
        listed = [[name, *_parts(one)] for name, one in (value.constraints or {}).items()]
        pairs = {name: list((getattr(value, name) or {}).items()) for name in _BY_INPUT}
        value = vars(value) | {"constraints": listed or None} | pairs
    if is_dataclass(value):
        value = {entry.name: getattr(value, entry.name) for entry in fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _spread(value[key], arrays, f"{path}.{key}".lstrip(".")) for key in value}
    if isinstance(value, list | tuple):
        return [_spread(one, arrays, f"{path}.{k}") for k, one in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _gathered(value: Any, arrays: dict[str, Array]) -> Any:
    """Undo that. What had fields is a dict, and a sequence is a tuple."""
    if isinstance(value, dict) and value.keys() == {"array"}:
        return arrays[value["array"]]
    if isinstance(value, dict):
        return {key: _gathered(one, arrays) for key, one in value.items()}
    return tuple(_gathered(one, arrays) for one in value) if isinstance(value, list) else value
