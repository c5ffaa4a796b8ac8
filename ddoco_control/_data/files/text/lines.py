"""The lines of a text file, in any usual encoding, without holding the file in memory."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from ...._base.checks import MAX_SAMPLES, check_size, warn
from ...signals.layout import HEAD_ROWS
from ...tables.cells import STRAY

Line = tuple[int, str]  # its number from 1, and its text

EMPTY = ' \t,;|"\x1a\u00a0\0'
_LONGEST_LINE = 1_000_000
_LONGEST_NOTE = 50  # lines in one quoted cell
_BYTES = "\udc80-\udcff"
_CONTROLS = "\0-\x08\x0e-\x19\x1b-\x1f\x7f"
_ODD = re.compile(f"[{_BYTES}{_CONTROLS}{STRAY}\ufeff]")
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
# One byte before a word is a letter in Windows-1252. Several, or these, are noise on the line.
_NOISE = re.compile(
    f"[{_CONTROLS}{STRAY}\udcff\udcfe]|^[{_BYTES}]{{2,}}[\\w-]|^[{_BYTES}]+$|\\d[{_BYTES}]+\\d"
)
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t]) *"[^"]*$')


def lines_of(path: Path) -> Iterator[Line]:
    """Yield the lines that hold something. A quoted cell stays whole across a line break."""
    _check_length(path)
    raw = _decoded(path)
    for number, line in raw:
        ahead = [(number, line)]
        if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line.replace('""', "")):
            for later in islice(raw, _LONGEST_NOTE):
                ahead.append(later)
                if later[1].count('"') % 2:
                    ahead = [(number, " ".join(text for _, text in ahead))]
                    break
        yield from ahead


def ends_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        return file.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _check_length(path: Path) -> None:
    lines = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            data = np.frombuffer(block.replace(b"\0", b""), np.uint8)
            ends = (data == ord("\n")) | (data == ord("\r"))
            lines += int((ends[1:] & ~ends[:-1]).sum())
            check_size(lines - HEAD_ROWS if lines > MAX_SAMPLES else 0, 1)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(1 << 16).rstrip(b"\0")
    if start.count(0) > len(start) / 4 and start.count(b"\0" * 4) < len(start) / 40:
        if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32-le" if start[0] else "utf-32-be"
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    controls = sum(start.count(code) for code in (*range(1, 9), *range(14, 26), *range(28, 32)))
    if controls > max(200, len(start) / 20) or start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            f"{path.name} is not text, or is damaged. Save the log as CSV, .xlsx, .mat, .npz or "
            ".parquet, under a name with that ending."
        )
    return "utf-8"


def _decoded(path: Path) -> Iterator[Line]:
    encoding = _encoding(path)
    warned = False
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    with path.open(encoding=encoding, errors=errors) as file:
        number = 0
        while block := file.read(1 << 20):
            block += file.readline(_LONGEST_LINE)
            lines = block.removesuffix("\n").split("\n")
            if len(lines[-1].strip("\0")) >= _LONGEST_LINE:
                raise ValueError(
                    f"{path.name} has a line of over a million characters. Write one line for "
                    "each sample."
                )
            odd = bool(_ODD.search(block))
            for number, line in enumerate(lines, number + 1):  # noqa: B020
                if odd and line.strip(EMPTY) and _ODD.search(line):
                    line, noisy = _cleaned(line)
                    if noisy and not warned:
                        warned = True
                        warn(
                            f"{path.name} has stray bytes, the first in row {number}. They are "
                            "left out, and so is any reading that they fall within."
                        )
                if line.strip(EMPTY):
                    yield number, line


def _cleaned(line: str) -> tuple[str, bool]:
    """Return a line as text, with `STRAY` for any noise within it, and whether it had noise."""
    line = _COLOUR.sub("", line.replace("\ufeff", "")).rstrip("\0")
    if not _NOISE.search(line):
        data = line.encode("utf-8", "surrogateescape")
        return (data.decode("cp1252", "replace") if _ODD.search(line) else line), False
    line = re.sub(f"(?:{_ODD.pattern})+", STRAY, line).strip(STRAY)
    # What stands before noise in a first heading is a board starting up.
    return re.sub(f"^[^,;\t]*{STRAY}(?=[A-Za-z_]\\w*(?:[,;\t]|$))", "", line), True
