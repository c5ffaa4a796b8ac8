"""The saved controller: a zip of plain arrays and a JSON header; see docs/deployment.md."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Array, MissingFileError
from ..._control.design.design import Design, FeedbackGains, Settings
from ..._control.feedback.tuning import Tuning
from ..._control.limits import Bounds
from ..._control.planning.bandwidth import Bandwidth
from ..._control.planning.weights import Weights
from ..._control.running.live import Snapshot
from ..._control.running.schedule import GainSchedule, Schedule
from ..._control.state import State
from ..._identify.identification import Groups, from_plain, to_plain
from ..._model.dynamics import Dynamics
from ..._model.model import Model
from . import version_1, version_3
from .soundness import check_design, check_schedule, check_shape, check_state

FORMAT = "ddoco-control controller"
VERSION = 4
_HEADER = "header.json"
_MOST_BYTES = 4_000_000_000  # twice the largest record
_PLAIN_SETTINGS = (
    "order", "horizon", "step_size", "solver", "feedback", "replan", "peak_sensitivity", "jitter",
    "sensor_timeout", "chosen", "confidence", "controlled", "longest_horizon", "region",
    "blocked_after",
)  # fmt: skip
# These are written out, so that renaming a field in the code cannot change the format.
_STATE = (
    "x", "estimate", "previous", "disturbance", "forecast", "target", "plan", "noise", "one",
    "input",
    "readings", "unseen", "state_unknown", "drift", "failures", "bias", "foretold",
    "excess", "active", "status",
    "missing", "escape", "ramp", "wish", "watch", "low", "high", "rates",
)  # fmt: skip
_BANDWIDTHS = ("free_bandwidth", "limited_bandwidth")
_BANDWIDTH = ("floors", "share", "times", "settling", "follows")
_TUNING = (
    "regulator",
    "observer",
    "target_rate",
    "response_time",
    "peak",
    "worst_peak",
    "jitter",
    "doubted",
)


def to_bytes(bank: GainSchedule) -> bytes:
    header, groups = _plain_schedule(bank) if bank.schedule else _plain(*bank.snapshots[0])
    header |= {"format": FORMAT, "version": VERSION}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for group, arrays in groups.items():
            for name, array in arrays.items():
                with archive.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(array, dtype=float), allow_pickle=False)
    return buffer.getvalue()


def _plain_schedule(bank: GainSchedule) -> tuple[dict[str, Any], Groups]:
    """Each design's groups begin with its number. They share the records."""
    assert bank.schedule
    header, groups = to_plain(bank.identified)
    header |= {"scheduled_by": bank.schedule.reading, "designs": []}
    groups["schedule"] = {"points": bank.schedule.points}
    for k, snapshot in enumerate(bank.snapshots):
        own_header, own = _plain(*snapshot)
        header["designs"].append(own_header)
        groups |= {f"{k}.{name}": own[name] for name in own if not name.startswith("record")}
    return header, groups


def _plain(design: Design, state: State, history: Array) -> tuple[dict[str, Any], Groups]:
    design.check_step_is_ours("saved")
    settings = design.settings
    header, groups = to_plain(design.identified)
    parts = design.equations.layout.split(state.vector)
    optional = {
        "move_weight": settings.move_weight,
        "fallback": settings.fallback,
        "ranks": settings.ranks,
        "manual": settings.manual,
        "prestabilizing": design.gains.prestabilizing,
        "travel": design.gains.tuning and design.gains.tuning.travel,
        "offset_free": design.gains.tuning and design.gains.tuning.offset_free,
    }
    groups |= {
        "state": dict(zip(_STATE, parts, strict=True))
        | {"hessian": state.hessian, "history": history},
        "tuning": dict(zip(_TUNING, design.gains.tuning or (), strict=False)),
        "options": {
            name: value for name, value in optional.items() if isinstance(value, np.ndarray)
        },
        "limits": dict(zip(("low", "high", "rates"), settings.bounds or (), strict=False)),
        "stabilizer": dict(zip("ABCD", settings.stabilizer or (), strict=False)),
        "weights": {"Q": settings.weights} if isinstance(settings.weights, np.ndarray) else {},
    }
    for name, bandwidth in zip(_BANDWIDTHS, design.gains.bandwidths or (), strict=False):
        groups[name] = dict(zip(_BANDWIDTH, bandwidth, strict=True))
    header |= {
        "hold": isinstance(settings.fallback, str),
        "settings": {name: getattr(settings, name) for name in _PLAIN_SETTINGS},
        "weights": vars(settings.weights) if isinstance(settings.weights, Weights) else None,
    }
    return header, groups


def read(path: Path) -> GainSchedule:
    try:
        _check_size(path.stat().st_size, path.name)
        return from_bytes(path.read_bytes(), path.name)
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {str(path)!r}. Check the path.") from None
    except OSError as error:
        raise ValueError(
            f"{path.name} cannot be read ({error.strerror}). Check the path."
        ) from None


def from_bytes(data: bytes, name: str) -> GainSchedule:
    foreign = f"{name} is not a saved controller. Give a file written by `controller.save`."
    damaged = f"{name} is cut short or damaged ({{}}). Restore it from a copy, or design again."
    if data[:2] != b"PK"[: len(data)]:
        raise ValueError(foreign)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()), name)
            # A damaged entry in the directory can hide the later ones, but not their count.
            end = data.rindex(b"PK\x05\x06")
            if int.from_bytes(data[end + 10 : end + 12], "little") != len(archive.infolist()):
                raise ValueError("some of its members are hidden")
            header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise _Refusal(foreign)
            if header["version"] > VERSION:
                raise _Refusal(
                    f"{name} has format version {header['version']}, from a newer release; this "
                    f"one reads up to version {VERSION}. Upgrade ddoco-control."
                )
            groups: Groups = {}
            for member in set(archive.namelist()) - {_HEADER}:
                group, key = member.removesuffix(".npy").split("/")
                array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                groups.setdefault(group, {})[key] = array
        with np.errstate(invalid="raise"):  # such as a NaN where a count belongs
            if "designs" in header:
                return _rebuild_schedule(header, groups)
            snapshot = _rebuild(header, groups)
        return GainSchedule([snapshot], snapshot.design.identified)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        ArithmeticError,
        AttributeError,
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


def _rebuild_schedule(header: dict[str, Any], groups: Groups) -> GainSchedule:
    records = {name: arrays for name, arrays in groups.items() if name.startswith("record")}
    snapshots = []
    for k, own_header in enumerate(header["designs"]):
        own = {n.removeprefix(f"{k}."): groups[n] for n in groups if n.startswith(f"{k}.")}
        shared = {key: header[key] for key in ("version", "records")}
        snapshots.append(_rebuild(own_header | shared, own | records))
    schedule = Schedule(header["scheduled_by"], groups["schedule"]["points"])
    bank = GainSchedule(snapshots, from_plain(header, groups), schedule)
    check_schedule(bank, schedule)
    return bank


def _rebuild(header: dict[str, Any], groups: Groups) -> Snapshot:
    identified = from_plain(header, groups)
    settings = _settings(header, groups)
    gains = _gains(groups, identified.model)
    check_design(identified, settings, gains)
    saved = groups["state"]
    if header["version"] == 1:
        design = Design(identified, version_1.settings(settings), gains)
        state = version_1.state(design, header, groups)
    else:
        design = Design(identified, settings, gains)
        spans = design.equations.layout.spans
        if header["version"] < VERSION:
            saved = version_3.state(saved, design.supervisor)
        for name, span in zip(_STATE, spans, strict=True):
            check_shape(f"state/{name}", saved[name], (span.stop - span.start,), finite=False)
        state = State(np.concatenate([saved[part] for part in _STATE]), saved["hessian"])
    history = saved.get("history", np.zeros((0, len(identified.model.scale))))
    check_state(design, state, history)
    return Snapshot(design, state, history)


def _settings(header: dict[str, Any], groups: Groups) -> Settings:
    limits = groups.get("limits")
    stabilizer = groups.get("stabilizer")
    options = groups.get("options", {})
    weights = header["weights"]
    return Settings(
        weights=Weights(**weights) if weights else groups.get("weights", {}).get("Q"),
        bounds=Bounds(limits["low"], limits["high"], limits["rates"]) if limits else None,
        stabilizer=Dynamics(*(stabilizer[name] for name in "ABCD")) if stabilizer else None,
        move_weight=options.get("move_weight"),
        ranks=options.get("ranks"),
        manual=options.get("manual"),
        fallback="hold" if header.get("hold") else options.get("fallback"),
        **header["settings"] | {"chosen": tuple(header["settings"].get("chosen", ()))},
    )


def _gains(groups: Groups, model: Model) -> FeedbackGains:
    options = groups.get("options", {})
    tuning = None
    if "tuning" in groups:
        tuning = Tuning(*(groups["tuning"][name][()] for name in _TUNING))
        offset_free = options["offset_free"] != 0 if "offset_free" in options else None
        tuning = tuning._replace(travel=options.get("travel"), offset_free=offset_free)
    bandwidths = None
    if "briskness" in options:
        bandwidths = version_3.bandwidths(options["briskness"], model)
    elif _BANDWIDTHS[0] in groups:
        free, limited = ([groups[one][name][()] for name in _BANDWIDTH] for one in _BANDWIDTHS)
        bandwidths = Bandwidth(*free), Bandwidth(*limited)
    return FeedbackGains(tuning, options.get("prestabilizing"), bandwidths)
