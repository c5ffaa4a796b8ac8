"""Numbers, structures and names as C text."""

import re
import textwrap
from string import Template

import casadi
import numpy as np

from ..._base.checks import Array
from ..._step.kernel.packing import Fields


class Constants:
    """The constant data of one source file, and how many bytes they take."""

    def __init__(self, single: bool, header: str) -> None:
        """`header` declares the structures."""
        self.single = single
        self._members = _members_of(header)
        self.texts: list[str] = []
        self.bytes = 0

    def structure(self, kind: str, name: str, fields: Fields) -> None:
        """Add a structure, after the arrays that it points to."""
        values = {key.lstrip("."): value for key, value in fields.items()}
        initialiser = self._initialiser(kind, name, "", values)
        self.texts.append(f"static const {kind} {name} = {initialiser};\n")

    def _initialiser(self, kind: str, name: str, path: str, values: Fields) -> str:
        """Give the members by position, since C++ has no nested designators."""
        lines = []
        for member, own_kind in self._members[kind]:
            value = values.get(path + member, 0)
            if own_kind in self._members:
                value = self._initialiser(own_kind, name, f"{path}{member}.", values)
            elif isinstance(value, np.ndarray):
                self.array(label := f"{name}_{path}{member}".replace(".", "_"), value)
                value = label
            self.bytes += 4 * (own_kind not in self._members)
            lines.append(f"/* {member} */ {value},")
        return "{\n" + textwrap.indent("\n".join(lines), "  ") + "\n}"

    def array(self, name: str, values: Array) -> None:
        whole = values.dtype.kind == "i"
        values = values.ravel("F") if values.size else np.zeros(1, values.dtype)
        if self.single and not whole:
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
        self.bytes += len(values) * (4 if whole or self.single else 8)


def _members_of(header: str) -> dict[str, list[tuple[str, str]]]:
    """Return the name and the type of each member, for each structure that a header declares."""
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    return {
        kind: [
            (member.strip(" *\n"), own_kind)
            for own_kind, members in re.findall(r"(?:const )?(\w+) ([^;]+);", body)
            for member in members.split(",")
        ]
        for body, kind in re.findall(r"typedef struct \{(.*?)\} (\w+);", code, re.DOTALL)
    }


def without_clashes(source: str, header: str, names: dict[str, str]) -> str:
    """Rename each identifier of the source that the user's name would also make public."""
    templates = set(re.findall(r"\$\{\w+\}\w+", header))
    public = "|".join(Template(one).substitute(names) for one in sorted(templates))
    return re.sub(rf"\b({public})\b", r"own_\1", source)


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
