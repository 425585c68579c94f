"""Fixtures for the tests that need other programs. `make test-services` runs them."""

import json
import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


class Neurolake:
    def __init__(self, folder):
        self.folder = folder
        # No setting of the caller's may point a test at a real account.
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}

    def start(self, *arguments, **env):
        command = [os.environ["NEUROLAKE"], *map(str, arguments)]
        return subprocess.Popen(
            command, cwd=self.folder, env=self.env | env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )

    def attempt(self, *arguments, **env):
        process = self.start(*arguments, **env)
        out, err = process.communicate(timeout=600)
        assert "panicked" not in err
        return process.returncode, out, err

    def __call__(self, *arguments):
        status, out, err = self.attempt(*arguments)
        assert status == 0, err
        return out

    def sql(self, lake, query):
        return json.loads(self("sql", lake, query, "--format", "json"))


@pytest.fixture
def neurolake(tmp_path):
    return Neurolake(tmp_path)


@pytest.fixture
def demo(neurolake):
    """The demo's pipeline on a small cohort, with two batches of training per stage."""
    neurolake("simulate", ".", "--subjects", 8, "--minutes", 0.2)
    lines = [line for line in (neurolake.folder / "pipeline.yaml").read_text().splitlines() if "training:" not in line]
    text = "\n".join(lines).replace("folds: 3", "folds: 2") + "\narrivals: {settle: 0s}\n"
    for marker in ["kind: tokenizer", "kind: pretrain", "model: e2mo"]:
        text = text.replace(marker, marker + "\n    training: {epochs: 1, max_batches: 2}")
    (neurolake.folder / "demo.yaml").write_text(text)
    return neurolake.folder / "demo.yaml"


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("NEUROLAKE_TEST_DATA", ROOT.parent / "shared/data")).resolve()
    if not folder.exists():
        assert os.environ.get("CI") != "true", "CI needs the real recordings; set NEUROLAKE_TEST_DATA"
        pytest.skip("NEUROLAKE_TEST_DATA names no folder of real recordings")
    return folder
