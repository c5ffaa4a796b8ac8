import os
import shutil

import control
import pytest
from selenium import webdriver

import ddoco_control as dd
from tests.support.fits import stored_fit
from tests.support.helpers import doubts_ignored
from tests.support.tools import need

HOSTILE = ["<script>document.title='x'</script>", '"><img src=//a onerror=b>$\\x$']


@pytest.fixture(scope="module")
def browser():
    need("chromium", "chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    quiet = "headless disable-gpu no-first-run disable-background-networking disable-sync"
    for flag in [*quiet.split(), "disable-component-update", "disable-dev-shm-usage"]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_page_needs_nothing_fits_a_phone_and_keeps_names_as_text(
    browser, heater_behavior, tmp_path
):
    log = heater_behavior.records[0]
    record = dd.Record(log.inputs, log.outputs, log.dt, output_labels=HOSTILE)
    path = tmp_path / "report.html"
    dd.DataDrivenOCOController(stored_fit(record), limits=dd.Limits((0, 100))).save_report(path)
    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.get_log("performance")
    browser.get(path.as_uri())
    events = [one["message"] for one in browser.get_log("performance")]
    requests = [one for one in events if '"Network.requestWillBeSent"' in one]
    assert [path.name in one for one in requests if '"url":"data:' not in one] == [True]
    assert not browser.get_log("browser") and path.stat().st_size < 1e6
    script = browser.execute_script
    assert script("return document.documentElement.scrollWidth") <= 360
    assert script("return [...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
    text = script("return document.body.innerText")
    assert HOSTILE[0] in text and not script("return document.scripts.length")
    order = ["Verdict", "The log and the fit", "Step responses", "Margins", "what-if", "Settings"]
    assert sorted(order, key=text.index) == order and "better than a PID" in text


def text_of(controller, folder):
    controller.save_report(folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


def test_warnings_come_first_and_the_controller_is_untouched(behavior_of, tmp_path):
    controller = dd.DataDrivenOCOController(behavior_of("exchanger"))
    text = text_of(controller, tmp_path)
    assert text.index("The dynamics vary") < text.index("<img") and "worst point" in text
    assert controller.history is None


def test_it_says_where_the_pid_is_as_good_and_where_there_is_none(tmp_path):
    lag = control.tf(0.2, [1, -0.9, 0], 1.0)
    record = dd.collect(lag, 400, hold=10, noise=0.02, seed=0)
    sluggish = dd.DataDrivenOCOController(record, feedback=0.02, horizon=40)
    assert "is as good here" in text_of(sluggish, tmp_path)
    with doubts_ignored():
        wide = dd.DataDrivenOCOController(dd.collect(dd.plants.thermal_zones(), 400, seed=0))
    text = text_of(wide, tmp_path)
    assert "no PID to compare with" in text and "No reading changes an input" in text
