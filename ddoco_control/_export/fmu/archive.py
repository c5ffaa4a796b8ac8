"""An FMU's sources and binary, in their zip."""

import hashlib
import io
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np

from ..._base.checks import Array
from ..._base.files import write_atomically
from ..._costs.bill import smooth_part
from ..._costs.general import Cost
from ..._costs.quadratic import QuadraticCost
from ..._costs.symbolic import CasadiCost
from ..._data.systems import PERIOD_TOLERANCE
from ..._data.time.column import in_time_unit
from ..._runner.snapshot import Snapshot
from ..block_diagram import signal_names
from ..c.generation import sources_of
from .description import Variables, description

_CONTROLLER = "controller"  # the generated code's name within the FMU
_ENTRY = "unit.c"
_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}


def write_fmu(snapshot: Snapshot, cost: Cost, path: Path) -> Path:
    code = sources_of(snapshot, cost, _CONTROLLER, "double", False)
    variables = _variables(snapshot, cost)
    record = snapshot.identified.records[0]
    dt = float(in_time_unit(record.dt, record.time_unit, "s"))  # FMI's time is in seconds
    identifier = re.sub(r"^(?=\d|$)|\W", "_", path.stem, flags=re.ASCII)
    digest = hashlib.sha256((code.source + repr(variables)).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    entry = Template((resources.files(__package__) / _ENTRY).read_text("ascii")).substitute(
        identifier=identifier,
        guid=guid,
        period=repr(dt),
        tolerance=repr(PERIOD_TOLERANCE),
        starts=", ".join(map(repr, variables.starts.tolist())),
    )
    sources = {f"{_CONTROLLER}.h": code.header, f"{_CONTROLLER}.c": code.source, _ENTRY: entry}
    system, suffix = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"])
    binary = _compiled(sources, suffix)
    members = {
        "modelDescription.xml": description(identifier, guid, dt, variables, _ENTRY),
        **{f"binaries/{folder}/{identifier}{suffix}": binary for folder in _folders(system)},
        **{f"sources/{name}": text.encode("ascii") for name, text in sources.items()},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    write_atomically({path: buffer.getvalue()})
    return path


def _folders(system: str) -> list[str]:
    """The plain name means x86 in the standard, but some tools look only there."""
    plain = system + ("64" if sys.maxsize > 2**32 else "32")
    if platform.machine().lower() not in ("arm64", "aarch64"):
        return [plain]
    return [plain, "aarch64-" + ("windows" if system == "win" else system)]


def _variables(snapshot: Snapshot, cost: Cost) -> Variables:
    """The readings start at the operating point, and the rest as the controller stands."""
    model = snapshot.identified.model
    parameters = _parameters(smooth_part(cost), model.p)
    names = signal_names(snapshot.identified.records[0], len(parameters))
    u = snapshot.states[0].input
    starts = np.r_[model.centre[model.q :], model.centre[model.m : model.q], parameters, u]
    return Variables(names["inputs"] + names["outputs"], starts, len(names["inputs"]))


def _parameters(cost: Cost, p: int) -> Array:
    if type(cost) is QuadraticCost:
        return np.zeros(p) + cost.output_target
    assert type(cost) is CasadiCost
    return np.zeros(cost.compiled.sizes[2]) if cost.parameters is None else cost.parameters


def _compiled(sources: dict[str, str], suffix: str) -> bytes:
    stated = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    commands = [stated] if stated else [["cc"], ["gcc"], ["clang"]]
    compiler = next((command for command in commands if shutil.which(command[0])), None)
    remedy = "Install gcc or clang, or name one in the environment variable CC."
    if compiler is None:
        raise ValueError(f"An FMU needs a C compiler, and none was found. {remedy}")
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "ascii")
        flags = ["-std=c99", "-O2", "-shared", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]
        not_on_windows = ["-fPIC", "-lm"] * (sys.platform != "win32")
        command = [*compiler, *flags, _ENTRY, *not_on_windows, "-o", f"unit{suffix}"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        binary = Path(folder, f"unit{suffix}")
        if done.returncode or not binary.exists():
            said = " ".join(done.stderr.split())[:300] or "it gave no reason"
            raise ValueError(f"The C compiler {compiler[0]!r} failed ({said}). {remedy}")
        return binary.read_bytes()
