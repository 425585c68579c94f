"""The program's commands as functions."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pyarrow as pa

from ._program import Location, call, whole_answer


@dataclass(frozen=True)
class Result:
    """A finished pass. It prints as its summary, and can be given wherever a lake is asked for."""

    lake: str
    summary: str

    def __fspath__(self) -> str:
        return self.lake

    def __repr__(self) -> str:
        return self.summary


def flags(**values: object) -> list[str]:
    """Each as one argument, so that no value can pass for another flag."""
    arguments = []
    for name, value in values.items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            arguments.append(flag)
        elif value is not None and value is not False:
            arguments.append(f"{flag}={os.fspath(value) if isinstance(value, os.PathLike) else value}")
    return arguments


def as_yaml(value: object) -> str:
    """Text stays as it is, as on the command line. All else becomes JSON, which YAML reads."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)

    # NumPy's numbers and arrays have `tolist`.
    return json.dumps(
        value, ensure_ascii=False, default=lambda item: item.tolist() if hasattr(item, "tolist") else os.fspath(item)
    )


def make_pass(
    command: str, pipeline: Location, variables: Mapping[str, object] | None, options: list[str], progress: bool
) -> Result:
    assignments = [f"--set={name}={as_yaml(value)}" for name, value in (variables or {}).items()]
    summary, log = call([command, *options, *assignments, "--", os.fspath(pipeline)], progress)

    # The lake is then still found after a change of directory.
    lake = log.lake if "://" in log.lake else os.path.abspath(log.lake)
    return Result(lake, summary.rstrip())


def run(
    pipeline: Location,
    lake: Location | None = None,
    set: Mapping[str, object] | None = None,
    until: str | None = None,
    *,
    refit: str | Sequence[str] = (),
    strict: bool = False,
    prune: bool = False,
    device: str | None = None,
    cluster: str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Brings every stage of a pipeline file up to date, as `neurolake run` does.

    `lake` replaces the file's lake, `set` gives values for its `vars`, and `until` takes only that stage and those it
    needs. Ctrl-C stops the run, and the next one goes on from there.
    """
    options = flags(lake=lake, until=until, strict=strict, prune=prune, device=device, cluster=cluster, threads=threads)
    options += [f"--refit={stage}" for stage in ([refit] if isinstance(refit, str) else refit)]
    return make_pass("run", pipeline, set, options, progress)


def score(
    pipeline: Location,
    lake: Location | None = None,
    set: Mapping[str, object] | None = None,
    *,
    strict: bool = False,
    prune: bool = False,
    device: str | None = None,
    cluster: str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Takes in new recordings and scores them with the stored models, in one pass. It never trains."""
    options = flags(lake=lake, strict=strict, prune=prune, device=device, cluster=cluster, threads=threads)
    return make_pass("score", pipeline, set, options, progress)


def sql(
    lake: Location, query: str, *, as_of: str | date | None = None, cluster: str | None = None, threads: int | None = None
) -> pa.Table:
    """The rows of one read-only query. With `as_of`, every table is read as it was then."""
    return whole_answer(lake, query, flags(as_of=as_of, cluster=cluster, threads=threads))


def report(lake: Location, output: Location = "report.html") -> Path:
    """Writes a lake's cohort, results and audit as one HTML page, and returns its path."""
    call(["report", *flags(output=output), "--", os.fspath(lake)], progress=False)
    return Path(output)
