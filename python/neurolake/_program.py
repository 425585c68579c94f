"""Starts the `neurolake` program. Its failures become exceptions, and it never outlives an interrupted call."""

import fcntl
import functools
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import IO, Any

import pyarrow as pa

from ._progress import Display, printable

Location = str | os.PathLike[str]

USAGE_STATUS = 2
# How long a scoring pass gets to finish the recordings in hand. Killing it loses nothing that was committed.
STOP_TIMEOUT_S = 5
PIPE_BYTES = 1 << 20


class Error(Exception):
    """A command failed. The message is the program's own."""


class UsageError(Error, ValueError):
    """A wrong call or pipeline file."""


@functools.cache
def installed_program() -> str | None:
    """The one that came with this package, even if its environment is not activated."""
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("neurolake") or []:
            if file.name == "neurolake" and os.path.isfile(path := str(file.locate())):
                return path
    return None


def program() -> str:
    path = os.environ.get("NEUROLAKE") or installed_program() or shutil.which("neurolake")
    if not path:
        raise Error("the program `neurolake` is not installed; install the wheel, or set NEUROLAKE to its path")
    return path


@contextmanager
def started(arguments: Sequence[str], stdout: IO[bytes] | int, stderr: IO[bytes] | int, **env: str) -> Iterator[Any]:
    """The running program. Any exception, Ctrl-C's included, stops it."""
    command = [program(), "--log=json", *arguments]
    try:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, env=env | dict(os.environ))
    except OSError as error:
        raise Error(f"{command[0]} could not be started: {error.strerror}") from error

    with process:
        try:
            yield process
        except BaseException:
            stop(process)
            raise


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(STOP_TIMEOUT_S)
    finally:
        process.kill()
        process.wait()


class Log:
    """The program's standard error."""

    def __init__(self, display: Display) -> None:
        self.display = display
        self.errors: list[str] = []
        self.lake = ""

    def read(self, lines: Iterable[bytes]) -> None:
        try:
            for line in lines:
                self.add(line.decode(errors="replace").rstrip("\n"))
        finally:
            self.display.clear()

    def add(self, line: str) -> None:
        try:
            entry = json.loads(line)
        except ValueError:
            entry = None

        # A wrong argument is reported before the log has its form.
        if not isinstance(entry, dict) or "level" not in entry:
            self.errors.append(line.removeprefix("error: "))
        elif entry["level"] == "error":
            self.errors.append(entry["message"])
        else:
            self.lake = entry.get("lake", self.lake)
            self.display.show(entry)

    def check(self, status: int) -> None:
        message = printable("\n".join(self.errors)).strip()
        if status == USAGE_STATUS:
            raise UsageError(message)
        if status < 0:
            raise Error(f"neurolake was ended by signal {-status}\n{message}".strip())
        if status != 0:
            raise Error(message or f"neurolake ended with status {status}")
        if message:
            self.display.line(message)


def call(arguments: Sequence[str], progress: bool) -> tuple[str, Log]:
    """Runs a command to its end, and returns what it printed."""
    log = Log(Display(progress))
    env = {"NEUROLAKE_PROGRESS_SECONDS": "0.2"} if log.display.draws else {}

    with tempfile.TemporaryFile() as out:
        with started(arguments, out, subprocess.PIPE, **env) as process:
            log.read(process.stderr)
            log.check(process.wait())
        out.seek(0)
        return out.read().decode(), log


def query_arguments(lake: Location, query: str, options: Sequence[str] = ()) -> list[str]:
    return ["sql", "--format=arrow", *options, "--", os.fspath(lake), query]


def memory_file() -> IO[bytes]:
    """Linux has them. Elsewhere it is a temporary file."""
    with suppress(AttributeError, OSError):
        return open(os.memfd_create("answer"), "w+b")
    return tempfile.TemporaryFile()


def whole_answer(lake: Location, query: str, options: Sequence[str]) -> pa.Table:
    """The table shares the memory that the program wrote it to, which spares two copies through a pipe."""
    log = Log(Display(progress=False))
    with memory_file() as out:
        with started(query_arguments(lake, query, options), out, subprocess.PIPE) as process:
            log.read(process.stderr)
            log.check(process.wait())

        # PyArrow's map, unlike Python's, holds no file open.
        with pa.memory_map(f"/dev/fd/{out.fileno()}") as mapped:
            return pa.ipc.open_stream(mapped).read_all()


@contextmanager
def answer(lake: Location, query: str) -> Iterator[pa.RecordBatchReader]:
    """A query's batches, to be read to their end. If it fails part of the way, leaving the block raises."""
    with tempfile.TemporaryFile() as err, started(query_arguments(lake, query), subprocess.PIPE, err) as process:

        def check() -> None:
            process.stdout.close()
            status = process.wait()
            err.seek(0)
            log = Log(Display(progress=False))
            log.read(err)
            log.check(status)

        # With the usual 64 KiB, the two processes would take turns instead of working at once.
        with suppress(AttributeError, OSError):
            fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, PIPE_BYTES)

        # A query that fails before its first row writes no stream.
        if not process.stdout.peek(1):
            check()
        try:
            yield pa.ipc.open_stream(process.stdout)
        except (pa.ArrowInvalid, OSError):
            check()
            raise
        check()
