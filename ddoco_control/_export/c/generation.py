"""C99 for a controller: the kernel's own source, with this design's tables."""

import re
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import casadi
import numpy as np

from ..._base import constants as shared
from ..._base.checks import quoted, warn
from ..._base.files import write_atomically
from ..._costs.bill import Bill, smooth_part
from ..._costs.general import (
    Cost,
    gradient_per_parameter,
    is_quadratic,
    parametrised,
)
from ..._costs.quadratic import QuadraticCost
from ..._costs.symbolic import CasadiCost
from ..._data.record import Record
from ..._runner.snapshot import Snapshot
from ..._step.kernel import packing
from ..._step.kernel.packing import Fields
from ..._step.state import state_macros
from ..._step.thresholds import macros
from . import symbolic
from .local import LocalCode
from .text import Constants, inert, without_clashes, wrapper

_HERE = "_export/c"
_LARGEST_STACK = 30_000  # reals; more work space than this is static
# The kernel's code and its stack frames, as arm-none-eabi-gcc -Os builds them for a Cortex-M4F.
_CODE_BYTES = {"double": 25_700, "single": 15_400}
_FRAME_BYTES = {"double": 4_100, "single": 1_500}
_FEATURE_BYTES = {"CURVES": 4_500, "LEVELS": 3_700, "ADAPTATION": 2_800, "TOLERANCE": 950}
_FRAME_WORDS_PER_BYTE = 0.045  # of a feature's code
_BYTES_PER_OPERATION = 8
_NEEDS_DOUBLE = """#if (defined(__SIZEOF_DOUBLE__) && __SIZEOF_DOUBLE__ < 8) || \\
    (defined(__DBL_MANT_DIG__) && __DBL_MANT_DIG__ < 53)
#  error "A double has 32 bits here. Generate the code again with precision='single'."
#endif
"""
_STATIC_WORK = """\
/* The work space is too large for a stack. The step is re-entrant only if it is thread-local. */
#ifndef WORK_STORAGE
#define WORK_STORAGE static
#endif
#define WORK WORK_STORAGE
"""
_GLOBAL_FUNCTION = re.compile(r"^(?=(?:const )?(?:void|int|casadi_\w+|char)\*? \w+\()", re.M)
_KERNEL = (
    "curves.c", "levels.c", "qp.c", "kinked.c", "tariff.c", "trends.c", "observers.c",
    "supervision.c", "adaptation.c", "estimate.c", "metric.c", "target.c", "newton.c",
    "deviations.c", "switching.c", "plan.c", "actuation.c", "step.c", "schedule.c",
)  # fmt: skip
_QUIET = """#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-variable"
#pragma GCC diagnostic ignored "-Wunused-function"
#pragma GCC diagnostic ignored "-Wunused-const-variable"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#endif
"""


class GeneratedCode(tuple[Path, Path]):
    """The header and the source. `flash` and `ram` are about the bytes that a Cortex-M needs."""

    flash: int
    ram: int

    def __str__(self) -> str:
        sizes = f"about {self.flash / 1e3:.0f} kB of flash and {self.ram / 1e3:.1f} kB of RAM"
        return f"{self[0]} and {self[1]}: {sizes}"


def generate(
    snapshot: Snapshot, cost: Cost, folder: Path, name: str, precision: str, preview: bool
) -> GeneratedCode:
    sources = sources_of(snapshot, cost, name, precision, preview)
    code = GeneratedCode((folder / f"{name}.h", folder / f"{name}.c"))
    code.flash = sources.flash
    code.ram = sources.ram
    texts = zip(code, (sources.header, sources.source), strict=True)
    write_atomically({path: text.encode("ascii") for path, text in texts}, make_folders=True)
    return code


class Sources(NamedTuple):
    header: str
    source: str
    flash: int
    ram: int


def sources_of(snapshot: Snapshot, cost: Cost, name: str, precision: str, preview: bool) -> Sources:
    _check(cost, name, precision, preview, snapshot)
    bill = cost if isinstance(cost, Bill) else None
    preview = preview or bill is not None
    single = precision == "single"
    width, real = (4, "float") if single else (8, "double")
    constants = Constants(single, _source("_numerics", "real.h") + _kernel_header())
    designs = [
        LocalCode(constants, design, state, cost, f"_{k}")
        for k, (design, state) in enumerate(zip(snapshot.designs, snapshot.states, strict=True))
    ]
    features = _features(designs, cost, preview)
    cost = smooth_part(cost)
    sizes = _sizes(designs, cost, snapshot)
    constants.array("points", snapshot.schedule.points)
    if cycle := snapshot.designs[0].feedback.cycle:
        constants.array("cycle_turns", cycle.frequencies / (2 * np.pi))  # in a sample
        if not snapshot.states[0].cycle.any():
            warn(
                "The code will not foresee the loads' `cycle` until it has learned it anew. To "
                "give it the cycle, call `reset` with `past` or `elapsed` first."
            )
    if type(cost) is QuadraticCost:
        _add_quadratic(constants, cost, sizes["INPUTS"], sizes["OUTPUTS"])
        if preview:
            constants.array("cost_input_target", cost.input_target + np.zeros(sizes["INPUTS"]))
            constants.array("cost_input_price", cost.input_price + np.zeros(sizes["INPUTS"]))
            work = designs[0].add_tariff(bill) if bill else designs[0].add_preview(cost)
            sizes["PREVIEW_WORK_SIZE"] = work
    functions = symbolic.cost_functions(cost.compiled) if type(cost) is CasadiCost else {}
    for k, design in enumerate(designs):
        functions |= {f"planner_gains_{k}": design.planner_gains} if design.planner_gains else {}

    members = {
        key: (kind, max(design.members[key][1] for design in designs))
        for key, (kind, _) in designs[0].members.items()
    }
    work = sizes["WORK_SIZE"] * (bill is None) + sizes["PLANNER_SIZE"] + sizes["KEPT_SIZE"]
    work += max((function.sz_w() for function in functions.values()), default=0)
    work += preview * (sizes["PREVIEW_WORK_SIZE"] + 5 * sizes["SIGNALS"] * sizes["DEPTH"])
    work += (bill is not None) * 3 * (sizes["SIGNALS"] + sizes["SUMS"]) * sizes["DEPTH"]
    state = sum(count * (4 if kind == "int" else width) for kind, count in members.values())
    extra_code = sum(size for name, size in _FEATURE_BYTES.items() if features[name])
    work_with_frames = work + round(_FRAME_WORDS_PER_BYTE * extra_code)
    ram = len(designs) * state + width * work_with_frames + _FRAME_BYTES[precision]
    flash = constants.bytes + _CODE_BYTES[precision] + extra_code
    flash += _BYTES_PER_OPERATION * sum(map(_operations, functions.values()))

    wanted = {"cycle": cycle is not None, "tariff": bill is not None, "preview": preview}
    extras = [one for one, is_wanted in wanted.items() if is_wanted]
    initialisers = ",\n  ".join(design.initialiser for design in designs)
    parts = [
        _QUIET + "#define SINGLE_PRECISION\n" * single,
        *(f"#define {key} {value}" for key, value in macros(vars(shared))),
        *(f"#define WITH_{key} {int(used)}" for key, used in features.items()),
        *(_source("_numerics", file) for file in ("real.h", "algebra.c")),
        _kernel_header(),
        *(_source("_step/kernel", file) for file in _KERNEL),
        _definitions(sizes, work),
        *constants.texts,
        *_casadi_code(functions, real),
        _source(_HERE, "interface.c").replace("$designs", initialisers),
        *(_source(_HERE, f"{one}.c") for one in extras),
    ]
    names = {"name": name, "NAME": name.upper(), "real": real}
    public = "".join(_source(_HERE, f"{one}.h") for one in ("interface", *wanted))
    body = Template(without_clashes("\n".join(parts), public, names)).substitute(names)
    values = {
        "signals": _signals(snapshot.identified.records[0], snapshot.designs[0].table.sums.names),
        "precision": "" if single else _NEEDS_DOUBLE,
        "inputs": sizes["INPUTS"],
        "outputs": sizes["OUTPUTS"],
        "measured": sizes["OUTPUTS"] + sizes["DISTURBANCES"],
        "parameters": sizes["PARAMETERS"],
        "planned": sizes["DEPTH"],
        "designs": len(designs),
        "flash": flash,
        "ram": ram,
        "members": "\n".join(
            f"  {kind.replace('real', real)} {key}[{n}];" for key, (kind, n) in members.items()
        ),
        "extras": "".join(_filled(f"{one}.h", names) for one in reversed(extras)),
    }
    opening = f'/* Generated by ddoco-control. See {name}.h. */\n#include "{name}.h"\n'
    return Sources(_filled("interface.h", names | values), f"{opening}\n{body}", flash, ram)


def _features(designs: list[LocalCode], cost: Cost, preview: bool) -> dict[str, bool]:
    return {
        "SUMS": bool(designs[0].tables["sums"]),
        "STORES": any(design.tables["reprieve"] for design in designs),
        "CURVES": any(design.tables["curved"] for design in designs),
        "CYCLE": designs[0].tables["at_repeated"] > designs[0].tables["at_cycle"],
        "PREVIEWS": preview,
        "TARIFFS": isinstance(cost, Bill),
        "LEVELS": bool(designs[0].tables["switches"]),
        "ADAPTATION": "adapts" in designs[0].tables,
        "TOLERANCE": bool(designs[0].tables["tolerates"]),
        "SLOW_SENSORS": any(design.tables["slow"] for design in designs),
    }


def _casadi_code(functions: dict[str, casadi.Function], real: str) -> list[str]:
    if not functions:
        return []
    generator = casadi.CodeGenerator("kernel_code", {"with_export": False, "casadi_real": real})
    for function in functions.values():
        generator.add(function)
    wrappers = [wrapper(key, function) for key, function in functions.items()]
    # Several controllers may be linked into one program.
    code = _GLOBAL_FUNCTION.sub("static ", generator.dump())
    if missing := re.search(r"(?m)^\s*#error (.*)", code):  # CasADi raises nothing
        raise ValueError(
            f"CasADi cannot write the cost in C ({missing[1].strip()}). Give it in plain "
            "expressions, with no Callback."
        )
    return [_source(_HERE, "factor.c"), code, *wrappers]


def _check(cost: Cost, name: str, precision: str, preview: bool, snapshot: Snapshot) -> None:
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name)
        or name.lower() == "math"
    ):
        raise ValueError(
            f"`name` must be a C identifier that does not hide math.h, not {name!r}. Use a letter, "
            "then letters, digits and underscores."
        )
    design = snapshot.designs[0]
    is_plain = len(snapshot.designs) == 1 and not design.prediction.curves
    if isinstance(cost, Bill):
        cost = cost.smooth
        if not is_plain or design.settings.step_size or type(cost) is not QuadraticCost:
            raise ValueError(
                "In C a Tariff adds to a QuadraticCost only, in a design with no schedule, curve, "
                "`adapt` or `step_size`. Leave those out; `Behavior(record, curves=False)` fits no "
                "curve."
            )
    if type(cost) not in (QuadraticCost, CasadiCost):
        raise ValueError("C code cannot call a Python cost. Give a QuadraticCost or a CasadiCost.")
    design.check_step_is_ours("exported")
    if (table := design.table).sums.convex:
        names = dict.fromkeys(table.labels[i] for i in table.sums.convex.places)
        raise ValueError(
            f"The constraint {quoted(list(names))} is a CasADi function, which runs only in "
            "Python. For C, give its tangents as the rows of a scipy.optimize.LinearConstraint."
        )
    if precision not in _CODE_BYTES:
        raise ValueError(f"`precision` must be 'double' or 'single', not {precision!r}.")
    if preview and snapshot.schedule.reading is not None:
        raise ValueError("In C a schedule takes no preview. Leave `preview` out.")
    if preview and type(cost) is not QuadraticCost:
        raise ValueError(
            "In C a preview needs a QuadraticCost: along any other, the gains are made anew at "
            "each step. Leave `preview` out."
        )


def _operations(function: casadi.Function) -> int:
    return function.n_instructions() if function.is_a("SXFunction") else 2 * function.sz_w()


def _filled(file: str, values: dict[str, Any]) -> str:
    return Template(_source(_HERE, file)).substitute(values)


def _source(folder: str, file: str) -> str:
    return (resources.files("ddoco_control") / folder / file).read_text("ascii")


def _kernel_header() -> str:
    offsets = dict(state_macros())["STATE_OFFSETS"]
    return _source("_step/kernel", "kernel.h").replace("STATE_OFFSETS", offsets)


def _add_quadratic(constants: Constants, cost: QuadraticCost, m: int, p: int) -> None:
    hessian, linear = cost.form(m, p)
    constants.structure("Sparse", "cost_hessian", packing.sparse("", hessian))
    constants.array("cost_linear", np.append(linear[:m], np.zeros(p)))
    constants.array("cost_per_parameter", gradient_per_parameter(cost, np.zeros(m + p), m))


def _sizes(designs: list[LocalCode], cost: Cost, snapshot: Snapshot) -> Fields:
    tables = designs[0].tables
    return {
        "INPUTS": tables["m"],
        "OUTPUTS": tables["p"],
        "DISTURBANCES": tables["q"],
        "SUMS": tables["sums"],
        "DEPTH": tables["depth"],
        "SIGNALS": tables["m"] + tables["p"],
        "PARAMETERS": parametrised(cost, tables["p"])[0],
        "DESIGNS": len(designs),
        "SCHEDULED_BY": snapshot.schedule.reading or 0,
        "WORK_SIZE": max(design.work_size for design in designs),
        "KEPT_SIZE": max(design.tables["size"] for design in designs) * (len(designs) > 1),
        "PREVIEW_WORK_SIZE": 0,
        "PLANNER_SIZE": max(design.planner_size for design in designs),
        "QUADRATIC": int(type(cost) is QuadraticCost),
        "CONSTANT_CURVATURE": int(is_quadratic(cost)),
    }


def _signals(record: Record, sums: list[str]) -> str:
    arrays = {
        "u": record.input_labels,
        "measured": record.output_labels + record.disturbance_labels,
    }
    lines = [
        f" * {array}[{i}]: {inert(label)}"
        for array, labels in arrays.items()
        for i, label in enumerate(labels)
    ]
    first = len(record.inputs) + len(record.outputs)
    lines += [f" * constraint {first + j}: {inert(name)}" for j, name in enumerate(sums)]
    lines.append(" * parameters: the cost's output_target, or a CasadiCost's own")
    if record.dt is not True:
        lines.append(f" * Call the step once in each sampling period, dt = {record.dt:g}.")
    return "\n".join(lines)


def _definitions(sizes: Fields, work: int) -> str:
    lines = [f"#define {key} {value}" for key, value in sizes.items()]
    if work <= _LARGEST_STACK:
        return "\n".join([*lines, "#define WORK", ""])
    return "\n".join([*lines, _STATIC_WORK])
