"""The manual's commands, pipelines, queries and Python run as they are printed, and its links lead somewhere."""

import os
import re
import shlex
import signal
import subprocess
import sys
import textwrap
from importlib.util import find_spec
from pathlib import Path

import pytest
from conftest import ROOT


def blocks(page, *languages):
    """The page's fenced blocks in these languages, as pairs of language and text."""
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```$", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    chosen = [(language, textwrap.dedent(text) if language != "yaml" else text) for language, text in found]
    chosen = [(language, text) for language, text in chosen if language in languages]
    assert chosen, page
    return chosen


def execute(neurolake, *command):
    path = f"{Path(os.environ['NEUROLAKE']).parent}:{os.environ['PATH']}"
    env = neurolake.env | {"PATH": path, "PYTHONPATH": str(ROOT / "python")}
    done = subprocess.run(command, cwd=neurolake.folder, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_tutorial_runs(neurolake):
    printed = ""
    for language, text in blocks("docs/tutorial.md", "sh", "yaml", "python"):
        if language == "yaml":
            with open(neurolake.folder / "study.yaml", "a") as pipeline:
                pipeline.write(text)
        elif language == "python":
            printed += execute(neurolake, sys.executable, "-c", text)
        elif "--every" in text:
            with neurolake.start(*shlex.split(text)[1:]) as scorer:
                assert any("pass done" in line for line in scorer.stderr)
                scorer.send_signal(signal.SIGINT)
                assert scorer.wait(60) == 0
        else:
            printed += execute(neurolake, "bash", "-ec", text)

    # Scores differ in their last digits between processors, so only the lines without them are compared.
    shown = [line for _, text in blocks("docs/tutorial.md", "text") for line in text.splitlines()]
    for line in shown:
        assert line in printed or re.search(r"0\.\d\d\d|AUROC|---", line), line
    assert "40 people have a score" in printed and "(7, 18, 800)" in printed
    assert re.search(r"probe +new +[01]\.\d+", printed) and re.search(r"eeg_baseline +new +[01]\.\d+", printed)
    assert "probe" in (neurolake.folder / "report.html").read_text()


@pytest.fixture
def study(neurolake):
    """The README's pipeline, on a small cohort."""
    neurolake("simulate", "recordings", "--subjects", 18, "--minutes", 0.2)
    [(_, pipeline)] = blocks("README.md", "yaml")
    (neurolake.folder / "study.yaml").write_text(pipeline)
    return neurolake


def test_the_python_page_runs(study):
    script = ""
    for language, text in blocks("docs/python.md", "python", "yaml"):
        if language == "yaml":
            script += f"with open('study.yaml', 'a') as file: file.write({text!r})\n"
        elif "import torch" not in text or find_spec("torch"):
            script += text

    assert '"forest"' in execute(study, sys.executable, "-c", script)
    assert study.sql("lake/study", "SELECT * FROM versus")


def test_the_guides_run(study):
    study("run", "study.yaml")
    for page in ["docs/guides/sql.md", "docs/guides/scoring.md"]:
        for _, query in blocks(page, "sql"):
            assert study.sql("lake/study", query) or "FROM problems" in query, query

    study("simulate", "archive", "--subjects", 4, "--minutes", 0.2, "--seed", 1)
    [(_, pipeline)] = blocks("docs/guides/pretraining.md", "yaml")
    (study.folder / "cohorts.yaml").write_text(pipeline)
    assert "22 recordings of 22 people" in study("plan", "cohorts.yaml")


def test_every_link_leads_to_a_file_and_heading():
    broken = []
    for page in [ROOT / "README.md", ROOT / "data/README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.is_file() else []
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken
