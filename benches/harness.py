"""Runs whole processes, and measures their time and peak memory."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

NEUROLAKE = os.environ.get("NEUROLAKE", "neurolake")
REPEATS = int(os.environ.get("REPEATS", "3"))


@dataclass
class Measured:
    seconds: float
    peak_mib: float
    output: str


def call(*command: object) -> Measured:
    """A child's peak memory starts at its parent's, so the callers import nothing large."""
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        start = time.perf_counter()
        process = subprocess.Popen([str(part) for part in command], stdout=out, stderr=err)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
        out.seek(0)
        err.seek(0)
        if status != 0:
            sys.exit(f"{command} failed:\n{err.read().decode()}")
        return Measured(seconds, usage.ru_maxrss / 1024, out.read().decode())


def neurolake(*arguments: object) -> Measured:
    return call(NEUROLAKE, *arguments)


def query(lake: Path, sql: str) -> list[dict[str, Any]]:
    return json.loads(neurolake("sql", lake, sql, "--format", "json").output)


def helper(script: str, *arguments: object) -> Measured:
    """Runs a script of this folder. If it prints a number last, that is its time: it leaves out its imports."""
    measured = call(sys.executable, Path(__file__).with_name(script), *arguments)
    if words := measured.output.split():
        measured.seconds = float(words[-1])
    return measured


def clear(*folders: Path) -> None:
    """Removes folders, and waits for the disk, so that one side never pays for the other's writes."""
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    os.sync()


def in_turn(sides: Sequence[Callable[[], Measured]], repeats: int = REPEATS) -> list[Measured]:
    """Each side's median time and peak memory, over rounds in which all take turns."""
    rounds = [[side() for side in sides] for _ in range(repeats)]
    return [
        Measured(statistics.median(run.seconds for run in runs), statistics.median(run.peak_mib for run in runs), runs[-1].output)
        for runs in zip(*rounds, strict=True)
    ]


def compare(name: str, ours: Measured, peer: Measured) -> None:
    print(
        f"{name}: neurolake {ours.seconds:.4g} s, {ours.peak_mib:.0f} MiB; peer {peer.seconds:.4g} s, {peer.peak_mib:.0f} MiB; "
        f"{peer.seconds / ours.seconds:.2f} times as fast",
        flush=True,
    )


def growth(name: str, small: Measured, large: Measured) -> None:
    print(
        f"{name}: {small.seconds:.3g} s to {large.seconds:.3g} s ({large.seconds / small.seconds:.2f} times); "
        f"{small.peak_mib:.0f} MiB to {large.peak_mib:.0f} MiB ({large.peak_mib / small.peak_mib:.2f} times)",
        flush=True,
    )
