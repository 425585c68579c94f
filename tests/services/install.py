"""Each way to install gives a program that runs a real cohort, outside the checkout. `make test-install` runs these.

The ways from source take the committed code.
"""

import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

AUROC = "SELECT value FROM metrics WHERE level = 'subject' AND metric = 'auroc' AND task IS NULL"
FROM_PYTHON = f"""
import sys, neurolake
lake = neurolake.run("pipeline.yaml", "from-python", {{"data": sys.argv[1]}})
print(neurolake.sql(lake, "{AUROC}")["value"][0])
"""


@pytest.fixture
def data(real_data, tmp_path):
    shutil.copy(real_data.parent / "pipelines/mumtaz-baseline.yaml", tmp_path / "pipeline.yaml")
    return real_data / "mumtaz"


def without_rust(folder, *command):
    """Runs with nothing on the path, and returns the last word that is printed."""
    return subprocess.check_output(command, cwd=folder, env={"PATH": str(folder / "nothing")}, text=True).split()[-1]


def check_program(program, folder, data):
    without_rust(folder, program, "run", "pipeline.yaml", "--lake", "lake", "--set", f"data={data}")
    auroc = float(without_rust(folder, program, "sql", "lake", AUROC, "--format", "csv"))
    assert 0.9 < auroc <= 1
    return auroc


def check_pip(requirement, folder, data):
    subprocess.check_call([sys.executable, "-m", "venv", folder / "env"])
    subprocess.check_call([folder / "env/bin/pip", "install", "--quiet", "--no-compile", requirement])
    from_python = float(without_rust(folder, folder / "env/bin/python", "-c", FROM_PYTHON, data))
    assert from_python == check_program(folder / "env/bin/neurolake", folder, data)


def check_cargo(source, folder, data):
    subprocess.check_call(["cargo", "install", "--locked", "--root", folder, *source])
    check_program(folder / "bin/neurolake", folder, data)


def test_the_wheel(tmp_path, data):
    [wheel] = (ROOT / "dist").glob("neurolake-*.whl")
    assert wheel.stat().st_size < 100e6
    check_pip(wheel, tmp_path, data)


def test_pip_from_git(tmp_path, data):
    check_pip(f"git+{ROOT.as_uri()}", tmp_path, data)


def test_cargo_from_git(tmp_path, data):
    check_cargo(["--git", ROOT.as_uri()], tmp_path, data)


def test_cargo_from_the_crate(tmp_path, data):
    subprocess.check_call(["cargo", "package", "--locked", "--no-verify", "--target-dir", tmp_path], cwd=ROOT)
    [crate] = (tmp_path / "package").glob("*.crate")
    shutil.unpack_archive(crate, tmp_path / "unpacked", "gztar")
    check_cargo(["--path", tmp_path / "unpacked" / crate.stem], tmp_path, data)
