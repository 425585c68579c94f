"""Signals that wait in a temporary file, so that a selection may be larger than memory."""

import os
import tempfile
import weakref
from typing import Literal, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ._program import UsageError, answer
from ._selection import KEYS, ORDER, Selection, schema_of

Modality = Literal["eeg", "eye", "audio"]
# The channels, the rate in Hz, and the number of values in a window.
Layout = tuple[tuple[str, ...], float, int]


def remove(path: str, owner: int) -> None:
    """A data loader's workers are copies of the owner, and must leave the file to it."""
    if os.getpid() == owner:
        os.unlink(path)


def layouts(batch: pa.RecordBatch) -> set[Layout]:
    channels = map(tuple, batch["channels"].to_pylist())
    return set(zip(channels, batch["rate_hz"].to_pylist(), pc.list_value_length(batch["signal"]).to_pylist(), strict=True))


class Spool:
    """The selected windows that have a modality, by subject, recording and time. It can be pickled."""

    def __init__(self, selection: Selection, modality: Modality) -> None:
        if modality not in get_args(Modality):
            raise UsageError(f"unknown modality `{modality}`; expected one of: {', '.join(get_args(Modality))}")

        descriptor, self.path = tempfile.mkstemp(prefix="neurolake-", suffix=".f32")
        weakref.finalize(self, remove, self.path, os.getpid())

        channels = "['audio']" if modality == "audio" else f"{modality}_channels"
        columns = [f"{channels} AS channels", f"{modality}_rate_hz AS rate_hz", f"{modality} AS signal"]
        events = ["event", "event_onset_s"] if "event_onset_s" in schema_of(selection.lake, selection.stage).names else []
        query = selection.query([*events, *columns], f"{modality}_rate_hz IS NOT NULL")

        keys = []
        found: set[Layout] = set()
        with open(descriptor, "wb") as file, answer(selection.lake, query) as batches:
            for batch in batches:
                found |= layouts(batch)
                require_one(found, selection.stage)
                file.write(batch["signal"].flatten().to_numpy(zero_copy_only=False))
                # Taking copies the keys, which would otherwise keep the batch's signals in memory.
                keys.append(batch.select([*KEYS, *events]).take(np.arange(len(batch))))
        if not found:
            raise selection.nothing_found(f"windows with {modality} data")

        [(names, self.rate_hz, values)] = found
        self.channels = list(names)
        self.shape = (len(names), values // len(names))

        table = pa.Table.from_batches(keys)
        self.places = pc.sort_indices(table, ORDER).to_numpy()
        self.rows = selection.described(table.take(self.places))

    def __len__(self) -> int:
        return len(self.places)

    def read(self, index: int) -> NDArray[np.float32]:
        """One window, as channels by samples."""
        count = self.shape[0] * self.shape[1]
        return np.fromfile(self.path, np.float32, count, offset=int(self.places[index]) * count * 4).reshape(self.shape)

    def read_all(self) -> NDArray[np.float32]:
        return np.asarray(np.memmap(self.path, np.float32, "r").reshape(-1, *self.shape)[self.places])


def require_one(found: set[Layout], stage: str) -> None:
    if len(found) > 1:
        first, second = (f"{', '.join(names)} at {rate_hz:g} Hz" for names, rate_hz, _ in sorted(found)[:2])
        raise UsageError(
            f"the windows of `{stage}` fit no one array: some have {first}, and others {second}; "
            "give the stage `pick` and `resample` steps, or select fewer recordings"
        )
