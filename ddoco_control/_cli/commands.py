"""The `ddoco` command: its arguments, and how it ends."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # so -inf and -1e3 are values

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ddoco", description="From a recorded experiment to a controller.")
    parser.add_argument("--version", action="version", version=f"ddoco-control {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{demo,design}")

    demo = commands.add_parser("demo", help="run the paper's thermal day")
    demo.add_argument(
        "--plot",
        type=Path,
        default=Path("thermal_day.png"),
        metavar="FILE",
        help="default: %(default)s",
    )
    demo.set_defaults(job="demo")

    design = commands.add_parser(
        "design", help="design a controller from a log, and print its report"
    )
    add = design.add_argument
    add("log", help="a text, .json, .xlsx, .lvm, .mat, .npz or .parquet file")
    columns: dict[str, Any] = {"nargs": "+", "type": _column, "metavar": "COLUMN"}
    add("--inputs", required=True, help="by name, or by position from 0", **columns)
    add("--outputs", required=True, **columns)
    add("--disturbances", default=[], help="inputs that are measured but cannot be set", **columns)
    add("--time", type=_column, metavar="COLUMN", help="the time column, if it is not evident")
    add("--dt", type=float, help="the sampling period in seconds")
    add("--resample", type=float, metavar="SECONDS", help="lay the log on this period")
    numbers: dict[str, Any] = {"nargs": "+", "type": float, "metavar": "VALUE"}
    pairs: dict[str, Any] = numbers | {
        "metavar": "BOUND",
        "help": "LOW HIGH for all, or a pair for each",
    }
    add("--order", type=int)
    add(
        "--delay",
        help="in samples: for all inputs, each input, or each output and input",
        **numbers,
    )
    add(
        "--integrating", nargs="+", type=int, choices=(0, 1, 2), help="for all outputs, or for each"
    )
    add(
        "--operating-point",
        help="a steady state: inputs, outputs, then any disturbances",
        **numbers,
    )
    add("--cycle", help="the periods in seconds with which unmeasured loads repeat", **numbers)
    add("--no-curves", action="store_true", help="keep the fit linear")
    add(
        "--schedule-by", metavar="LABEL", help="an output or a disturbance that the dynamics follow"
    )
    add("--horizon", type=int)
    add("--step-size", type=float)
    add(
        "--weights",
        nargs=3,
        type=float,
        metavar=("BETA", "INPUTS", "OUTPUTS"),
        help="the paper's Q",
    )
    add("--solver", choices=("compiled", "numpy", "pinv", "casadi"))
    add("--controlled", nargs="*", metavar="LABEL", help="the outputs that have setpoints")
    add("--peak-sensitivity", type=float, help="default: 1.6, or more if the plant needs it")
    add("--jitter", type=float, help="default: 0.1")
    add("--feedback", type=float, help="a plain filter, in place of those two")
    add("--stabilizer", action="store_true", help="design one, as in the paper's remark")
    add(
        "--replan",
        action=argparse.BooleanOptionalAction,
        help="re-optimise the whole plan at each step",
    )
    add("--move-weight", **numbers)
    add("--fallback", nargs="+", metavar="VALUE", help="an input, or 'hold'")
    add("--sensor-timeout", type=int, metavar="SAMPLES")
    add("--input-limits", **pairs)
    add("--output-limits", **pairs)
    add("--confidence", type=float, help="the share of samples for which those are to hold")
    add("--ranks", help="of the output limits; 1 matters most", **numbers)
    add("--rate-limits", help="the largest change per step", **numbers)
    repeated: dict[str, Any] = {"nargs": "+", "action": "append", "default": [], "metavar": "WORD"}
    add("--constraint", help="on a sum: NAME LOW HIGH, then each LABEL FACTOR", **repeated)
    add("--levels", help="of an input: LABEL, then each VALUE or LOW:HIGH", **repeated)
    add("--dwell", help="the least seconds at a level: LABEL TIME, or LABEL ON OFF", **repeated)
    add("--adapt", action="store_true", help="follow each input's gain")
    add("--tolerance", nargs=2, type=float, metavar=("DEVIATION", "SECONDS"), help="for an alarm")
    add("--price", help="of a signal or a sum: LABEL BUY [SELL [PEAK]]", **repeated)
    add("--target", nargs="+", type=float, metavar="VALUE", help="run a what-if to these outputs")
    add("--plot", type=Path, metavar="FILE", help="save the what-if, or else the fit")
    add("--save", type=Path, metavar="FILE", help="save the controller, for load_controller")
    add(
        "--c-code",
        type=Path,
        metavar="FOLDER",
        help="write ddoco.h and ddoco.c, which track a setpoint",
    )
    add("--precision", choices=("double", "single"), default="double", help="of the C code")
    add("--fmu", type=Path, metavar="FILE", help="write an FMU, which tracks a setpoint")
    add("--report", type=Path, metavar="FILE", help="write an HTML page for a reviewer")
    design.set_defaults(job="design")
    return parser


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console's code page may lack a name's letters
    try:
        options = _parser().parse_args(arguments)
        # The libraries take seconds to load, and `--help` or a slip in the arguments needs none.
        from .._base.checks import DesignWarning
        from . import jobs

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DesignWarning)
            shown = getattr(jobs, options.job)(options)
    except (ValueError, OSError) as error:
        print("ddoco: error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(
        str(warning.message) for warning in caught if warning.category is DesignWarning
    ):
        if message not in shown:
            print("ddoco: warning:", message, file=sys.stderr)
    return 0
