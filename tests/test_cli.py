import inspect
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddoco_control as dd
from ddoco_control._cli.commands import main
from tests.support.helpers import random_plant, with_noise

DESIGN = ["design", "log.csv", "--inputs", "a", "b", "--outputs", "y", "--disturbances", "load"]


@pytest.fixture(autouse=True)
def _log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = with_noise(
        dd.collect(random_plant(0, 2, 3, 1, radius=0.7), 400, hold=3, seed=0), 0.01, offsets=(5, 20)
    )
    table = pd.DataFrame(
        np.vstack([record.inputs, record.outputs]).T, columns=["a", "b", "load", "y"]
    )
    table.rename_axis("t").to_csv("log.csv")


def test_the_demo_prints_costs_and_saves_its_plot(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "ddoco_control", "demo"], capture_output=True, text=True
    )
    found = re.findall(r"horizon (\d+): cost (\d+), regret (\d+)", done.stdout)
    assert done.returncode == 0 and not done.stderr and [row[0] for row in found] == ["10", "30"]
    assert all(0 < int(regret) < 0.15 * int(cost) for _, cost, regret in found)
    assert (tmp_path / "thermal_day.png").read_bytes().startswith(b"\x89PNG")


def test_design_with_every_option(tmp_path, capsys):
    options = "--target 20.2 --input-limits -inf 6 4 6 --replan"
    options += " --plot run.svg --save saved.ddoco --c-code c --fmu c.fmu --report r.html"
    assert main([*DESIGN, *options.split()]) == 0
    assert re.search(r"What-if.*\n +final outputs +y: 20.2\n", capsys.readouterr().out)
    controller = dd.load_controller("saved.ddoco")
    assert np.array(controller.limits.inputs).tolist() == [[-np.inf, 4], [6, 6]]
    assert (
        "measured[1]: load" in (tmp_path / "c" / "ddoco.h").read_text()
        and (tmp_path / "run.svg").exists()
    )
    assert "modelDescription.xml" in zipfile.ZipFile("c.fmu").namelist()
    assert "PID" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([], "required"),
        (["design", "none.csv", *DESIGN[2:]], "no file"),
        ([*DESIGN, "--outputs", "z"], "no column 'z'"),
        ([*DESIGN, "--target", "1", "2"], "--target"),
        ([*DESIGN, "--input-limits", "1"], "LOW HIGH"),
        ([*DESIGN, "--input-limits", "9", "1"], "contradict"),
        ([*DESIGN, "--plot", "nowhere/fit.png"], "could not be written"),
        ([*DESIGN, "--plot", "fit.doc"], "cannot be saved"),
        ([*DESIGN, "--save", "log.csv"], "the log itself"),
        ([*DESIGN, "--c-code", "log.csv"], "could not be written"),
    ],
)
def test_an_error_is_one_line_and_status_2(capsys, arguments, message):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_every_option_of_the_controller_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["design", "--help"])
    flags = capsys.readouterr().out
    functions = "gradient_step", "plan_constraints"
    for name in list(inspect.signature(dd.DataDrivenOCOController).parameters)[1:]:
        assert f"{name.replace('_', '-')} " in flags or name in functions
    options = (
        "--peak-sensitivity 1.4 --jitter 0.2 --move-weight 0.1 --fallback 5 5.5 --rate-limits 1"
    )
    options += " --delay 0 --integrating 0 --output-limits 0 90 --sensor-timeout 7 --save saved"
    options += " --controlled y"
    assert main([*DESIGN, *options.split(), "--c-code", "c", "--precision", "single"]) == 0
    report, controller = capsys.readouterr().out, dd.load_controller("saved")
    assert (controller.peak_sensitivity, controller.jitter) == (1.4, 0.2)
    assert all(part in report for part in ("a: 5, b: 5.5", "after 7 ", "kB of flash"))
    assert "controlled y " in " ".join(str(controller).split())


def test_design_takes_a_constraint_and_prices(tmp_path, capsys):
    log = Path(dd.__file__).with_name("heater_log.csv")
    words = "--inputs Q1 Q2 --outputs T1 T2 --input-limits 0 100 --controlled "
    words += "--constraint supply -inf 120 Q1 1 Q2 1 --price Q1 -2 --price Q2 -1"
    files = ["--report", tmp_path / "a.html", "--plot", tmp_path / "a.png", "--c-code", tmp_path]
    assert main(["design", str(log), *words.split(), *map(str, files)]) == 0
    printed = capsys.readouterr().out
    assert "supply is 1 Q1 + 1 Q2" in printed and "Q1: -2, Q2: -1" in printed
    final = re.search(r"final inputs +Q1: (\S+), Q2: (\S+)", printed).groups()
    assert list(map(float, final)) == pytest.approx([100, 20], abs=0.1)
    page = (tmp_path / "a.html").read_text()
    assert "The tariff sets in" in page and "Q1: -2, Q2: -1" in page
    assert "ddoco_set_prices" in (tmp_path / "ddoco.h").read_text()
    for wrong in "--constraint supply 0 120 Q1", "--price Q1", "--price Q1 cheap":
        assert main(["design", str(log), *words.split()[:6], *wrong.split()]) == 2
        assert wrong.split()[0] in capsys.readouterr().err
