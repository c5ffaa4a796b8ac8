"""Numbers, structures and names as C text."""

import re
import textwrap

import casadi
import numpy as np

from .._checks import Array
from .._runtime.packing import Fields


class Constants:
    """The constant data of one source file, and how many bytes they take."""

    def __init__(self, single: bool) -> None:
        self._single = single
        self.texts = list[str]()
        self.bytes = 0

    def structure(self, kind: str, name: str, fields: Fields) -> None:
        """Add a structure, after the arrays that it points to."""
        members = []
        for key, value in fields.items():
            if isinstance(value, np.ndarray):
                self.array(label := f"{name}_{key.replace('.', '_')}", value)
                value = label
            members.append(f"  .{key.lstrip('.')} = {value},")
        self.texts.append("\n".join([f"static const {kind} {name} = {{", *members, "};\n"]))
        self.bytes += 4 * len(members)

    def array(self, name: str, values: Array) -> None:
        whole = values.dtype.kind == "i"
        values = values.ravel("F") if values.size else np.zeros(1, values.dtype)
        if self._single and not whole:
            if (np.abs(values[np.isfinite(values)]) > 1e30).any():
                raise ValueError(
                    "This design has numbers too large for single precision. Use units nearer to "
                    'the signals\' sizes, or precision="double".'
                )
            floats = np.where(np.abs(values) < 1e-36, 0.0, values).astype(np.float32)
            numbers = [str(value) + "f" * bool(np.isfinite(value)) for value in floats]
        else:
            numbers = list(map(repr, values.tolist()))
        body = textwrap.fill(
            ", ".join(numbers).replace("inf", "INFINITY"), 100,
            initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False,
        )  # fmt: skip
        self.texts.append(f"static const {'int' if whole else 'real'} {name}[] = {{\n{body}}};\n")
        self.bytes += len(values) * (4 if whole or self._single else 8)


def inert(label: str) -> str:
    """Spell out every character that could end a comment, or join it to the next line."""
    return re.sub(r"[^A-Za-z0-9 _.,:%()\[\]+-]", lambda match: f"<U+{ord(match[0]):04X}>", label)


def wrapper(name: str, function: casadi.Function) -> str:
    """Return a C function with plain arguments, which supplies a kernel's work space."""
    given = [f"in{i}" for i in range(function.n_in())]
    found = [f"out{i}" for i in range(function.n_out())]
    parameters = ", ".join([f"const real *{a}" for a in given] + [f"real *{r}" for r in found])
    return (
        f"static void run_{name}({parameters}) {{\n"
        f"  const casadi_real *arg[{function.sz_arg()}] = {{{', '.join(given)}}};\n"
        f"  casadi_real *res[{function.sz_res()}] = {{{', '.join(found)}}};\n"
        f"  WORK casadi_int iw[{function.sz_iw() + 1}];\n"
        f"  WORK casadi_real w[{function.sz_w() + 1}];\n"
        f"  {function.name()}(arg, res, iw, w, 0);\n}}\n"
    )
