"""The report in headless Chromium. With NEUROLAKE_TEST_PICTURES naming a folder, it leaves a picture of each there."""

import json
import os
import shutil
from pathlib import Path

import pytest
from conftest import ROOT
from selenium import webdriver

QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in [*QUIET.split(), f"user-data-dir={tmp_path / 'profile'}", "host-resolver-rules=MAP * ~NOTFOUND"]:
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def opened(browser, neurolake, name):
    """The text of the page's warnings."""
    neurolake("report", "lake")
    address = (neurolake.folder / "report.html").as_uri()
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(address)
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    assert [own["request"]["url"] for own in requests if own["documentURL"] == address] == [address]
    assert browser.get_log("browser") == []
    sections = [heading.get_attribute("id") for heading in browser.find_elements("tag name", "h2")]
    assert sections == ["models", "audit", "cohort", "signals", "training", "pipeline", "methods"]
    assert len(browser.find_elements("class name", "map")) == 10 and "NaN" not in browser.page_source
    if folder := os.environ.get("NEUROLAKE_TEST_PICTURES"):
        browser.set_window_size(1120, browser.execute_script("return document.body.scrollHeight") + 400)
        browser.save_screenshot(Path(folder) / f"{name}.png")
    return browser.find_element("id", "warnings").text


def test_the_demos_report_shows_hostile_names_as_text(browser, neurolake, demo):
    name = "<img src=x onerror=alert(1)>"
    shutil.copy(neurolake.folder / "eeg/sub-001_eeg.edf", neurolake.folder / f"eeg/{name}_eeg.edf")
    neurolake("run", demo)
    assert name in opened(browser, neurolake, "demo")


def test_the_real_cohorts_report_begins_with_its_confound(browser, neurolake, real_data):
    text = (ROOT / "pipelines/mumtaz.yaml").read_text().split("  tokenizer:")[0]
    (neurolake.folder / "p.yaml").write_text(
        text + "  scores: {kind: score, models: baseline}\n  decisions: {kind: calibrate, models: baseline}"
    )
    summary = neurolake("run", "p.yaml", "--lake", "lake", "--set", f"data={real_data / 'mumtaz'}")
    assert "warning (acquisition): the channel set alone predicts the label" in summary
    assert opened(browser, neurolake, "mumtaz").startswith("Warning (acquisition): the channel set alone predicts the label")
