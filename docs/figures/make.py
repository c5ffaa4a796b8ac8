"""Redraw the pictures of the manual's own code, and run the labs to store their outputs.

The n-th figure that a page's code opens is figures/PAGE_n.png. Name pages or labs to do only those.
"""

import contextlib
import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
EXAMPLES = ROOT / "examples"


def is_wanted(path):
    return path.stem in sys.argv[1:] or not sys.argv[1:]


def draw(page):
    text = page.read_text(encoding="utf-8")
    if f"figures/{page.stem}_1.png" in text:
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
        for number in plt.get_fignums():
            plt.figure(number).savefig(HERE / f"{page.stem}_{number}.png", dpi=90)
        plt.close("all")


def run(lab):
    notebook = nbformat.read(lab, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # A progress line that was cleared leaves only spaces.
        cell.outputs = [one for one in cell.outputs if not one.get("text", "").isspace()]
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, lab)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    os.environ.pop("MPLBACKEND", None)  # the labs draw inline
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in filter(is_wanted, [ROOT / "README.md", *sorted(HERE.parent.glob("*.md"))]):
            draw(page)
        for lab in filter(is_wanted, sorted(EXAMPLES.glob("*.ipynb"))):
            run(lab)
