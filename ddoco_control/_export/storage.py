"""The saved controller: a zip of plain arrays and a JSON header; see docs/deployment.md."""

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._behavior import Behavior
from .._checks import Array, MissingFileError
from .._core.algorithm import Algorithm
from .._core.design import Design, Settings
from .._core.limits import Bounds
from .._core.state import Layout, Parts, Start, State, start_of
from .._core.weights import Weights
from .._data.record import Record
from .._identify.dynamics import Dynamics, Model
from .._identify.learning import Evidence

FORMAT, VERSION = "ddoco-control controller", 1
_HEADER = "header.json"
_MOST_BYTES = 4_000_000_000  # twice the largest record
_SERIES = ("inputs", "outputs", "disturbances")
_LABELS = ("input_labels", "output_labels", "disturbance_labels")
_PLAIN_SETTINGS = ("order", "horizon", "step_size", "solver", "feedback", "replan")


def to_bytes(behavior: Behavior, algorithm: Algorithm, state: State) -> bytes:
    settings, model, records = algorithm.design.settings, behavior._model, behavior._records
    groups: dict[str, Mapping[str, Any]] = {
        "model": model.dynamics._asdict() | {k: getattr(model, k) for k in Model._fields[1:]},
        "evidence": behavior._evidence._asdict(),
        "state": algorithm.layout.split(state.vector)._asdict()
        | {"input": state.input, "curvature": state.curvature},
        "start": start_of(state, algorithm.loop)._asdict(),
        "limits": settings.bounds._asdict() if settings.bounds else {},
        "stabilizer": settings.stabilizer._asdict() if settings.stabilizer else {},
        "weights": {"Q": settings.weights} if isinstance(settings.weights, np.ndarray) else {},
    }
    for index, record in enumerate(records):
        groups[f"record{index}"] = {name: getattr(record, name) for name in _SERIES}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "records": [
            {name: getattr(record, name) for name in ("dt", *_LABELS)} for record in records
        ],
        "notes": behavior._notes,
        "settings": {name: getattr(settings, name) for name in _PLAIN_SETTINGS},
        "weights": dataclasses.asdict(settings.weights)
        if isinstance(settings.weights, Weights)
        else None,
        "solver_failures": state.failures,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for group, arrays in groups.items():
            for name, array in arrays.items():
                with archive.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(array, dtype=float), allow_pickle=False)
    return buffer.getvalue()


def read(path: Path) -> tuple[Behavior, Design, State]:
    try:
        _check_size(path.stat().st_size, path.name)
        return from_bytes(path.read_bytes(), path.name)
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {str(path)!r}. Check the path.") from None
    except OSError as error:
        raise ValueError(
            f"{path.name} cannot be read ({error.strerror}). Check the path."
        ) from None


def from_bytes(data: bytes, name: str) -> tuple[Behavior, Design, State]:
    foreign = f"{name} is not a saved controller. Give a file written by `controller.save`."
    damaged = f"{name} is cut short or damaged ({{}}). Restore it from a copy, or design again."
    if data[:2] != b"PK"[: len(data)]:
        raise ValueError(foreign)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()), name)
            header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise _Refusal(foreign)
            if header["version"] > VERSION:
                raise _Refusal(
                    f"{name} has format version {header['version']}, from a newer release; this "
                    f"one reads up to version {VERSION}. Upgrade ddoco-control."
                )
            groups: dict[str, dict[str, Array]] = {}
            for member in set(archive.namelist()) - {_HEADER}:
                group, key = member.removesuffix(".npy").split("/")
                array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                groups.setdefault(group, {})[key] = array
        return _rebuild(header, groups)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(damaged.format(error)) from None


class _Refusal(ValueError):
    """A file that is whole, but not one that this release reads."""


def _check_size(size: int, name: str) -> None:
    if size > _MOST_BYTES:
        raise _Refusal(f"{name} is too large to be a saved controller. Check the path.")


def _rebuild(
    header: dict[str, Any], groups: dict[str, dict[str, Any]]
) -> tuple[Behavior, Design, State]:
    if not all(
        np.isfinite(array).all()
        for group in ("model", "state", "start")
        for array in groups[group].values()
    ):
        raise ValueError("it holds values that are not finite")
    records = [Record(**groups[f"record{i}"], **rest) for i, rest in enumerate(header["records"])]
    saved = groups["model"]
    model = Model(
        Dynamics(*(saved[k] for k in Dynamics._fields)), *(saved[k] for k in Model._fields[1:])
    )
    evidence = Evidence(bool(groups["evidence"].pop("exact")), **groups["evidence"])
    behavior = object.__new__(Behavior)
    behavior._keep(records, model, evidence, header["notes"])
    settings = Settings(
        weights=Weights(**header["weights"])
        if header["weights"]
        else groups.get("weights", {}).get("Q"),
        bounds=Bounds(**groups["limits"]) if "limits" in groups else None,
        stabilizer=Dynamics(**groups["stabilizer"]) if "stabilizer" in groups else None,
        **header["settings"],
    )
    design = Design(records, model, evidence, settings.stabilizer).adopt(settings)
    saved, start = groups["state"], groups["start"]
    vector = np.concatenate([saved[part] for part in Parts._fields])
    if len(vector) != Layout(design.loop, settings.horizon).size:
        raise ValueError("its state does not fit its design")
    pending = Start(start["unseen"], float(start["state_unknown"]), start["lead"]).pending()
    return (
        behavior,
        design,
        State(vector, saved["input"], saved["curvature"], pending, header["solver_failures"]),
    )
