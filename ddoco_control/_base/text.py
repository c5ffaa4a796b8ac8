"""Reports as rows of a name and lines of text, shown in a terminal or a notebook."""

import html
import textwrap
from collections.abc import Sequence

import numpy as np

from .checks import Array

Row = tuple[str, str]

_LARGEST_TABLE = 12


def as_text(title: str, rows: Sequence[Row]) -> str:
    width = max(len(name) for name, _ in rows)
    lines = [title]
    for name, text in rows:
        parts = text.split("\n") if "\n" in text else textwrap.wrap(text, 94 - width)
        lines += [f"  {name if not i else '':{width}}  {part}" for i, part in enumerate(parts)]
    return "\n".join(lines)


def as_html(title: str, rows: Sequence[Row]) -> str:
    def cell(tag: str, text: str) -> str:
        style = "text-align:left;vertical-align:top"
        style += ";white-space:pre;font-family:monospace" if "\n" in text else ""
        return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

    body = "".join(f"<tr>{cell('th', name)}{cell('td', text)}</tr>" for name, text in rows)
    # These classes stop a notebook from reading dollar signs in a name as mathematics.
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<caption>{html.escape(title)}</caption>{body}</table>"


def shown(label: str) -> str:
    """Return a name on one line, with no control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in label)


def in_figures(value: float, form: str, infinite: str) -> str:
    return infinite if value == np.inf else form.format(value + 0.0)


def named(labels: Sequence[str], values: Array, form: str = "{:.4g}", infinite: str = "inf") -> str:
    pairs = zip(labels, values, strict=True)
    texts = [f"{shown(label)}: {in_figures(value, form, infinite)}" for label, value in pairs]
    return ", ".join(texts[: 2 * _LARGEST_TABLE]) + (
        ", ..." if len(texts) > 2 * _LARGEST_TABLE else ""
    )


def gain_table(outputs: Sequence[str], inputs: Sequence[str], gain: Array, std: Array) -> str:
    if max(gain.shape) > _LARGEST_TABLE:
        return f"{gain.shape[0]} by {gain.shape[1]}; see `.manifold.gain`"
    cells = np.full((len(outputs) + 1, len(inputs) + 1), "", dtype=object)
    cells[0, 1:] = list(map(shown, inputs))
    cells[1:, 0] = list(map(shown, outputs))
    for (i, j), value in np.ndenumerate(gain):
        cells[i + 1, j + 1] = f"{value:.4g}" + (f" ± {std[i, j]:.2g}" if std.any() else "")
    widths = [max(map(len, column)) for column in cells.T]
    return "\n".join(
        "  ".join(c.rjust(w) for c, w in zip(row, widths, strict=True)) for row in cells
    )
