"""Redraw the pictures of the manual's own code, and run the labs to store their outputs.

The n-th figure that a page's code opens is figures/PAGE_n.png.
"""

import contextlib
import os
import re
import runpy
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parents[1] / "examples"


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
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, lab)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    os.environ.pop("MPLBACKEND", None)  # the labs draw inline
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in sorted(HERE.parent.glob("*.md")):
            draw(page)
        runpy.run_path(str(EXAMPLES / "house.py"), run_name="__main__")
        shutil.copy("house.png", HERE)
        for lab in sorted(EXAMPLES.glob("*.ipynb")):
            run(lab)
