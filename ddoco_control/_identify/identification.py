"""All that is learned from a record, and its form as plain data."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._data.record import Record
from .._model.dynamics import Dynamics
from .._model.model import Model

Groups = dict[str, dict[str, Any]]  # arrays by the folder and the name under which they are saved

_SERIES = ("inputs", "outputs", "disturbances")
_LABELS = ("input_labels", "output_labels", "disturbance_labels")


class FitStatistics(NamedTuple):
    """How far a model can be trusted. Errors are in standard deviations of each output."""

    exact: bool
    gain_std: Array  # in the user's units
    noise: Array
    held_out_fit: Array
    held_out_error: Array
    singular_values: Array


class Identification(NamedTuple):
    records: list[Record]
    model: Model
    statistics: FitStatistics
    notes: list[str]


def to_plain(found: Identification) -> tuple[dict[str, Any], Groups]:
    """Return what JSON can hold, and the arrays. The keys are the saved format's."""
    model, statistics = found.model, found.statistics
    groups: Groups = {
        "model": dict(zip("ABCD", model.dynamics, strict=True))
        | {"centre": model.centre, "scale": model.scale},
        "evidence": {
            "exact": statistics.exact,
            "gain_std": statistics.gain_std,
            "noise": statistics.noise,
            "held_out_fit": statistics.held_out_fit,
            "held_out_error": statistics.held_out_error,
            "singular_values": statistics.singular_values,
        },
    }
    for index, record in enumerate(found.records):
        groups[f"record{index}"] = {name: getattr(record, name) for name in _SERIES}
    records = [{name: getattr(one, name) for name in ("dt", *_LABELS)} for one in found.records]
    return {"records": records, "notes": found.notes}, groups


def from_plain(header: dict[str, Any], groups: Groups) -> Identification:
    records = [Record(**groups[f"record{i}"], **rest) for i, rest in enumerate(header["records"])]
    saved, evidence = groups["model"], groups["evidence"]
    if not all(np.isfinite(array).all() for array in saved.values()):
        raise ValueError("its model is not finite")
    dynamics = Dynamics(*(saved[name] for name in "ABCD"))
    model = Model(dynamics, saved["centre"], saved["scale"], len(records[0].inputs))
    statistics = FitStatistics(
        bool(evidence["exact"]),
        evidence["gain_std"],
        evidence["noise"],
        evidence["held_out_fit"],
        evidence["held_out_error"],
        evidence["singular_values"],
    )
    return Identification(records, model, statistics, header["notes"])


def from_first_pickle(attributes: dict[str, Any]) -> Identification:
    """Read the attributes of a Behavior that was pickled with format version 1."""
    (dynamics, centre, scale, _), records = attributes["_model"], attributes["_records"]
    model = Model(Dynamics(*dynamics), centre, scale, len(records[0].inputs))
    return Identification(
        records, model, FitStatistics(*attributes["_evidence"]), attributes["_notes"]
    )
