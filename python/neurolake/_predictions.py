"""Writes the file that `model: external` reads. The run checks it against the split."""

import os
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ._program import Location, UsageError


def with_probabilities(rows: pa.Table, probabilities: ArrayLike) -> pa.Table:
    if "role" not in rows.column_names or rows["role"].unique().to_pylist() != ["test"]:
        raise UsageError("only test people's predictions are taken; select them with `fold=..., role='test'`")

    values = np.asarray(probabilities, np.float64)
    if values.shape != (len(rows),):
        raise UsageError(
            f"expected the positive class's probability for each of {len(rows)} windows, and got the shape {values.shape}"
        )
    return rows.select(["fold", "subject", "recording_id", "window_index", "start_s"]).append_column("probability", [values])


def write_predictions(path: Location, parts: Iterable[pa.Table]) -> None:
    """Writes what `predictions` gave for each fold as one Parquet file, for a stage with `model: external`."""
    import pyarrow.parquet

    tables = list(parts)
    if not tables:
        raise UsageError("there are no predictions to write")
    pyarrow.parquet.write_table(pa.concat_tables(tables), os.fspath(path))
