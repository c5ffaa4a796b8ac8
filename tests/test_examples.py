"""The notebooks, the scripts, and the code in the README and the docs all run."""

import contextlib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import ddoco_control as dd
from benchmarks import measure
from ddoco_control._cli.commands import main
from ddoco_control.plants import HEATER_LOG

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _away_from_the_checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@contextlib.contextmanager
def strictly():
    """A new interpreter takes seconds to import the libraries, so most code runs in this one."""
    with warnings.catch_warnings(), matplotlib.rc_context():
        warnings.simplefilter("error")
        # Matplotlib before 3.10 calls pyparsing by names that it has since deprecated.
        warnings.filterwarnings("ignore", r"'\w+' (argument is )?deprecated.* use ")
        # python-control 0.10.2 sets an array's shape, which NumPy 2.5 deprecates.
        warnings.filterwarnings("ignore", "Setting the shape", DeprecationWarning, "control")
        yield


def run_script(path, *arguments):
    with strictly(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [path, *map(str, arguments)])
        patch.syspath_prepend(Path(path).parent)
        runpy.run_path(path, run_name="__main__")


@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_code_runs_without_a_warning(page, capfd):
    with strictly():
        exec(
            compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"}
        )
    assert not capfd.readouterr().err


def test_the_readmes_examples_pass_their_check_and_reach_their_limits(capfd, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: None)
    with strictly():
        exec("\n".join(blocks(PAGES[0], "python")), {"__name__": "__main__"})
    printed, errors = capfd.readouterr()
    assert not errors and "Check against the model: passed" in printed
    assert list(map(float, printed.splitlines()[-1].split())) == pytest.approx([45, 40], abs=0.15)


def test_no_page_or_lab_uses_a_private_name():
    labs = [nbformat.read(path, as_version=4) for path in ROOT.glob("examples/*.ipynb")]
    code = [cell.source for lab in labs for cell in lab.cells]
    code += [block for page in PAGES for block in blocks(page, "python")]
    assert len(labs) == 10 and not [one for one in code if re.search(r"\w\._[a-z]", one)]


def test_every_picture_and_page_that_is_linked_is_there():
    for page in PAGES:
        for link in re.findall(r"\]\(([\w/]+\.\w+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


def test_the_documented_design_command_runs(tmp_path):
    (tmp_path / "ddoco_control").mkdir()  # as in a checkout
    shutil.copy(HEATER_LOG, tmp_path / "ddoco_control")
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("ddoco design")]
    assert commands and all(main(command) == 0 for command in commands)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_a_lab_runs_and_draws(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells)
    stored = [output for cell in cells for output in cell.outputs]
    assert all(output.get("name") != "stderr" for output in stored)  # a warning holds local paths
    names, pictures = {"__name__": "__main__"}, 0
    with strictly():
        for cell in cells:
            exec(compile(cell.source, path.name, "exec"), names)
            pictures += len(plt.get_fignums())
            plt.close("all")
    assert pictures >= 2


def test_a_lab_runs_in_jupyter(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples" / "lab1_steady_states.ipynb", as_version=4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2


# What the page says, with the place of each figure among the numbers that the script prints.
QUOTED = {
    "horizon_and_noise": [
        "with μ = 10: {3} K in zone 2, {5} K in zone 5. With μ = 30: {10} K and {12} K",
        "Peak input {2} with μ = 10, and {9} with μ = 30",
        "| {1} against {8}.",
        "{15} K off after the five idle minutes; {16} K RMS",
        "changes the inputs by exactly {19},",
    ],
    "comparison": [
        "in zone 2: {11} K, against Algorithm 1's {3} K",
        "| {9} against {1}.",
        "{15} K against {7} K, and {16} crossings of the optimum against {8}.",
        "Peak in zone 2: {12} against {4}.",
    ],
}


@pytest.mark.parametrize("script", QUOTED)
def test_the_paper_page_quotes_what_its_scripts_print(script, tmp_path, capsys):
    run_script(f"examples/paper/{script}.py", tmp_path)
    numbers = re.findall(r"\d+(?:\.\d+)?", capsys.readouterr().out)
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    sentences = [sentence.format(*numbers) for sentence in QUOTED[script]]
    assert [sentence for sentence in sentences if sentence not in page] == []
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("script", ["paper/regret_bound", "house"])
def test_a_script_saves_its_plot(script, tmp_path):
    run_script(f"examples/{script}.py")
    picture = plt.imread(tmp_path / f"{Path(script).name}.png")
    assert np.ptp(picture[..., :3], axis=2).max() > 0.3  # a curve has colour, and bare axes none


def test_the_heater_board_script(logs, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(logs / "tclab_random.txt")])
    with pytest.warns(dd.DesignWarning, match="record is short"):
        runpy.run_path("examples/heater_board.py", run_name="__main__")
    offsets = re.search(r"offset \(°C\): \[(.*)\]", capsys.readouterr().out)[1].split()
    assert np.abs(np.array(offsets, float)).max() < 0.32  # one step of the board's sensor


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_example_reaches_its_setpoint():
    run_script("examples/c/generate.py")
    subprocess.run(
        ["cc", "-I.", "examples/c/main.c", "ddoco.c", "-lm", "-o", "heaters"], check=True
    )
    assert (
        "600 s: 27.00 17.00 K"
        in subprocess.run(["./heaters"], capture_output=True, text=True).stdout
    )


def test_the_benchmark_measures():
    ((name, seconds),) = measure.building(5).items()
    assert "5 zones with limits" in name and seconds > 0
