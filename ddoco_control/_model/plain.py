"""A fit as plain data, for saved files and pickles."""

from itertools import takewhile
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.constants import KNOTS
from .._data.record import Record
from .curves import STRAIGHT, Curve, Curves
from .cycle import Cycle
from .delays import Delayed
from .dynamics import Dynamics, dead_times
from .identification import FitStatistics, Identification, Outlier
from .lost_motion import KINDS, LostMotion
from .model import LocalPlant, Model, Variation

Groups = dict[str, dict[str, Any]]  # arrays by the folder and the name under which they are saved
_SERIES = ("inputs", "outputs", "disturbances")
_LABELS = ("input_labels", "output_labels", "disturbance_labels")


def to_plain(identified: Identification) -> tuple[dict[str, Any], Groups]:
    """Return what JSON can hold, and the arrays. The keys are the saved format's."""
    model = identified.model
    statistics = identified.statistics
    groups: Groups = {
        "model": _plain_plant(model.plant) | {"centre": model.centre, "scale": model.scale},
        "evidence": {
            "exact": statistics.exact,
            "gain_std": statistics.gain_std,
            "noise": statistics.noise,
            "held_out_fit": statistics.held_out_fit,
            "held_out_error": statistics.held_out_error,
            "singular_values": statistics.singular_values,
            "sensor_noise": statistics.sensor_noise,
            "delay": statistics.delay,
            "regularised": statistics.regularised,
            "unstirred": statistics.unstirred,
            "levels": statistics.levels if np.any(statistics.levels) else False,
        },
    }
    groups["stated"] = dict(statistics.stated)
    groups |= {f"draw{index}": _plain_plant(draw) for index, draw in enumerate(statistics.draws)}
    groups |= {f"curve{index}": _plain_curve(curve) for index, curve in model.curves.bent}
    header, series = _plain_records(identified.records)
    header |= {"notes": identified.notes, "outliers": list(map(list, statistics.outliers))}
    header["lost_motion"] = list(map(list, statistics.lost_motion))
    if statistics.variation:
        header["varies_with"] = statistics.variation.signal
        groups |= _plain_variation(statistics.variation)
    if statistics.cycle:
        groups["cycle"] = _plain_cycle(statistics.cycle)
    return header, groups | series


def from_plain(header: dict[str, Any], groups: Groups) -> Identification:
    records = [Record(**groups[f"record{i}"], **rest) for i, rest in enumerate(header["records"])]
    saved = groups["model"]
    evidence = groups["evidence"]
    if not all(np.isfinite(array).all() for array in saved.values()):
        raise ValueError("its model is not finite")
    m = len(records[0].inputs)
    each = [_curve(groups.get(f"curve{index}")) for index in range(len(saved["centre"]))]
    model = Model(_plant(saved), saved["centre"], saved["scale"], m, Curves(each) or STRAIGHT)
    lost_motion = tuple(LostMotion(*fields) for fields in header.get("lost_motion", []))
    if any(own.input not in range(m) or own.kind not in KINDS for own in lost_motion):
        raise ValueError("its lost motion is out of range")
    statistics = FitStatistics(
        bool(evidence["exact"]),
        evidence["gain_std"],
        evidence["noise"],
        evidence["held_out_fit"],
        evidence["held_out_error"],
        evidence["singular_values"],
        # Version 1 has none of these.
        evidence["sensor_noise" if "sensor_noise" in evidence else "noise"],
        np.array(evidence["delay"], int) if "delay" in evidence else dead_times(model.dynamics),
        [_plant(saved) for saved in _numbered(groups, "draw")],
        [Outlier(*fields) for fields in header.get("outliers", [])],
        bool(evidence.get("regularised", False)),
        lost_motion,
        _variation(header, groups, model),
        int(evidence.get("unstirred", 0)),
        groups.get("stated", {}),
        _cycle(groups.get("cycle"), model, len(records)),
        np.broadcast_to(evidence.get("levels", 0.0), model.p) != 0,
    )
    return Identification(records, model, statistics, header["notes"])


def from_first_pickle(attributes: dict[str, Any]) -> Identification:
    """Read the attributes of a Behavior that was pickled with format version 1."""
    dynamics, centre, scale, _ = attributes["_model"]
    records = attributes["_records"]
    header, groups = _plain_records(records)
    names = "exact gain_std noise held_out_fit held_out_error singular_values".split()
    groups["model"] = dict(zip("ABCD", dynamics, strict=True)) | {"centre": centre, "scale": scale}
    groups["evidence"] = dict(zip(names, attributes["_evidence"], strict=True))
    return from_plain(header | {"notes": attributes["_notes"]}, groups)


def _plain_records(records: list[Record]) -> tuple[dict[str, Any], Groups]:
    names = [
        {name: getattr(one, name) for name in ("dt", "time_unit", *_LABELS)} for one in records
    ]
    series = [{name: getattr(one, name) for name in _SERIES} for one in records]
    return {"records": names}, {f"record{index}": arrays for index, arrays in enumerate(series)}


def _plain_plant(plant: Delayed) -> dict[str, Array]:
    return dict(zip("ABCD", plant.core, strict=True)) | {
        "signals": plant.signals,
        "lags": plant.lags,
    }


def _plant(saved: dict[str, Array]) -> Delayed:
    core = Dynamics(*(saved[name] for name in "ABCD"))
    if "lags" not in saved:
        return Delayed.of(core)
    return Delayed(core, saved["signals"].astype(int), saved["lags"].astype(int))


def _numbered(groups: Groups, name: str) -> list[dict[str, Any]]:
    names = (f"{name}{index}" for index in range(len(groups)))
    return [groups[name] for name in takewhile(groups.__contains__, names)]


def _plain_variation(variation: Variation) -> Groups:
    groups = {}
    for k, local in enumerate(variation.plants):
        groups[f"local{k}"] = _plain_plant(local.plant) | {"point": local.point}
        groups |= {f"local{k}draw{i}": _plain_plant(draw) for i, draw in enumerate(local.draws)}
    return groups


def _variation(header: dict[str, Any], groups: Groups, model: Model) -> Variation | None:
    if "varies_with" not in header:
        return None
    plants = [
        LocalPlant(own["point"], _plant(own), list(map(_plant, _numbered(groups, f"local{k}draw"))))
        for k, own in enumerate(_numbered(groups, "local"))
    ]
    shaped = all(local.point.shape == model.centre.shape for local in plants)
    if not (plants and shaped and header["varies_with"] in range(model.m, len(model.centre))):
        raise ValueError("its local plants are out of range")
    return Variation(header["varies_with"], plants)


def _plain_cycle(cycle: Cycle) -> dict[str, Any]:
    return {
        "periods": cycle.periods,
        "frequencies": cycle.frequencies,
        "real": cycle.amplitudes.real,
        "imaginary": cycle.amplitudes.imag,
        "experiment": cycle.experiment,
        "foreseen": cycle.foreseen,
    }


def _cycle(saved: dict[str, Array] | None, model: Model, experiments: int) -> Cycle | None:
    if saved is None:
        return None
    periods = saved["periods"]
    frequencies = saved["frequencies"]
    amplitudes = saved["real"] + 1j * saved["imaginary"]
    shaped = periods.ndim == 1 and amplitudes.shape == (model.p, *frequencies.shape)
    finite = all(np.isfinite(array).all() for array in saved.values())
    if not (
        shaped and finite and (periods > 0).all() and saved["experiment"] in range(experiments)
    ):
        raise ValueError("its cycle is out of range")
    return Cycle(
        periods, frequencies, amplitudes, int(saved["experiment"]), bool(saved["foreseen"])
    )


def _plain_curve(curve: Curve) -> dict[str, Any]:
    return {"knots": curve.knots, "slopes": curve.slopes, "first_value": curve.first_value}


def _curve(saved: dict[str, Array] | None) -> Curve | None:
    if saved is None:
        return None
    knots = saved["knots"]
    slopes = saved["slopes"]
    first_value = float(saved["first_value"])
    shaped = knots.shape == slopes.shape == (KNOTS,)
    if not (shaped and np.isfinite([*knots, *slopes, first_value]).all()):
        raise ValueError("a curve is not finite, or of the wrong size")
    if slopes.min() <= 0 or np.diff(knots).min() <= 0:
        raise ValueError("a curve does not rise")
    return Curve(knots, slopes, first_value)
