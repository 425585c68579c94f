"""Generated EDF cohorts, and the benchmark pipeline on them."""

from pathlib import Path

from harness import Measured, clear, helper, neurolake

PIPELINE = Path(__file__).with_name("pipeline.yaml")
# 400 recordings of 3 minutes are 20 hours.
FILES, SECONDS = 400, 180


def cohort(work: Path, files: int, seconds: int = SECONDS, channels: int = 20) -> Path:
    folder = work / f"edf-{files}-{seconds}-{channels}"
    if not folder.exists():
        helper("make_edf.py", folder, files, seconds, channels)
    return folder


def on(command: str, data: Path, lake: Path | str, *options: str, pipeline: Path = PIPELINE) -> Measured:
    return neurolake(command, pipeline, "--lake", lake, "--set", f"data={data}", *options)


def prepared(data: Path, lake: Path, *options: str) -> Measured:
    clear(lake)
    return on("run", data, lake, "--until", "features", *options)
