"""One HTML page that needs nothing else. Every text that goes in is escaped here."""

import base64
import io
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from ..._base.text import Row, shown

_DPI = 96
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; margin: 0 auto;
  max-width: 56rem; padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; margin-bottom: 0.25rem; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc; break-after: avoid; }
.sound, .doubtful { border-left: 0.4rem solid #2e7d32; background: #f1f7f1; padding: 0.1rem 1rem; }
.doubtful { border-color: #b45309; background: #fdf6ec; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; }
th, td { padding: 0.25rem 0.75rem 0.25rem 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e5e5e5; overflow-wrap: break-word; }
pre { margin: 0; font-size: 0.85rem; }
dl { display: grid; grid-template-columns: 10rem minmax(0, 1fr); gap: 0.25rem 1rem; }
dt { font-weight: 600; }
dd { margin: 0; overflow-x: auto; }
figure { margin: 1rem 0; }
img { width: 100%; height: auto; }
figcaption, .note { color: #555; font-size: 0.9rem; }
figure, tr, dd { break-inside: avoid; }
@media screen and (max-width: 40rem) {
  dl { display: block; }
  dd { margin-bottom: 0.5rem; }
  img { min-width: 34rem; }
}
@media print {
  body { font-size: 10.5pt; max-width: none; }
  img { max-height: 22cm; object-fit: contain; }
}
"""


def _text(text: str) -> str:
    return escape("\n".join(map(shown, text.split("\n"))))


def heading(text: str) -> str:
    return f"<h2>{_text(text)}</h2>"


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{_text(text)}</p>' if kind else f"<p>{_text(text)}</p>"


def verdict(headline: str, findings: Sequence[str], warnings: Sequence[str]) -> str:
    items = [f"<li><strong>Warning:</strong> {_text(warning)}</li>" for warning in warnings]
    items += [f"<li>{_text(finding)}</li>" for finding in findings]
    kind = "doubtful" if warnings else "sound"
    lead = f"<p><strong>{_text(headline)}</strong></p>"
    return f'<h2>Verdict</h2><div class="{kind}">{lead}<ul>{"".join(items)}</ul></div>'


def definitions(rows: Sequence[Row]) -> str:
    def value(text: str) -> str:
        return f"<pre>{_text(text)}</pre>" if "\n" in text else _text(text)

    items = "".join(f"<dt>{_text(name)}</dt><dd>{value(text)}</dd>" for name, text in rows)
    return f"<dl>{items}</dl>"


def table(columns: Sequence[str], rows: dict[str, list[str]]) -> str:
    lines = ["<td></td>" + "".join(f'<th scope="col">{_text(name)}</th>' for name in columns)]
    for name, cells in rows.items():
        values = "".join(f"<td>{_text(cell)}</td>" for cell in cells)
        lines.append(f'<th scope="row">{_text(name)}</th>{values}')
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="wide"><table>{body}</table></div>'


def picture(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><div class="wide"><img src="{source}" alt="{_text(caption)}"></div>'
        f"<figcaption>{_text(caption)}</figcaption></figure>"
    )


def page(title: str, parts: Sequence[str]) -> str:
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<link rel="icon" href="data:,">',  # or a browser would ask for one
        f"<title>{_text(title)}</title>",
        f"<style>{_STYLE}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>"]
    return "\n".join([*lines, f"<h1>{_text(title)}</h1>", *parts, "</body>", "</html>", ""])
