"""Windows and features as NumPy arrays, whole or by the lake's folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from ._commands import sql
from ._predictions import with_probabilities
from ._program import Location, UsageError
from ._selection import KEYS, ORDER, Role, Selection, listed, name, schema_of
from ._spool import Modality, Spool

if TYPE_CHECKING:
    import mne

VOLTS_PER_MICROVOLT = 1e-6


def labels_of(rows: pa.Table) -> NDArray[Any]:
    """Integers; or floats, for scores and where NaN stands for no label."""
    return np.array(rows["label"].to_numpy())


@dataclass(frozen=True, eq=False, repr=False)
class ByWindow:
    """An array whose first axis is windows. NumPy's functions take it as that array."""

    data: NDArray[np.float32]
    rows: pa.Table
    """Whose each window is: `subject`, `recording_id`, `start_s`, `label` and so on."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def labels(self) -> NDArray[Any]:
        """Each window's label; NaN for unlabelled people."""
        return labels_of(self.rows)

    def predictions(self, probabilities: ArrayLike) -> pa.Table:
        """A part for `write_predictions`, from each window's probability of the positive class."""
        return with_probabilities(self.rows, probabilities)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: Any) -> Any:
        return self.data[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype) if copy else np.asarray(self.data, dtype)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}, from {len(self.rows['subject'].unique())} subjects>"


@dataclass(frozen=True, eq=False, repr=False)
class Windows(ByWindow):
    """`data` is windows by channels by samples. EEG is in µV, unless a `normalize` step has scaled it."""

    modality: Modality
    channels: list[str]
    rate_hz: float

    def to_mne(self) -> "mne.EpochsArray":
        """As MNE's `Epochs`, with EEG in volts. `metadata` needs pandas.

        Windows that were cut at events have those, and time counts from them. Any other window has an event at its start,
        named after its task. The windows of several recordings are laid end to end.
        """
        import mne

        is_eeg = self.modality == "eeg"
        info = mne.create_info(self.channels, self.rate_hz, "eeg" if is_eeg else "misc")
        data = self.data.astype(np.float64) * (VOLTS_PER_MICROVOLT if is_eeg else 1)

        samples = np.arange(len(self)) * self.shape[2]
        if len(self.rows["recording_id"].unique()) == 1:
            samples = np.rint(self.rows["start_s"].to_numpy() * self.rate_hz).astype(int)

        at_events = "event" in self.rows.column_names
        lead = 0
        if at_events:
            lead = round(float(np.median(pc.subtract(self.rows["event_onset_s"], self.rows["start_s"]))) * self.rate_hz)

        kinds = [kind or "window" for kind in self.rows["event" if at_events else "task"].to_pylist()]
        codes = {kind: code for code, kind in enumerate(sorted(set(kinds)), 1)}
        events = np.column_stack([samples + lead, np.zeros_like(samples), [codes[kind] for kind in kinds]])

        try:
            metadata = self.rows.to_pandas()
        except ImportError:
            metadata = None
        return mne.EpochsArray(data, info, events, -lead / self.rate_hz, event_id=codes, metadata=metadata, verbose="warning")


@dataclass(frozen=True, eq=False, repr=False)
class Features(ByWindow):
    """`data` has a row for each window, and a column for each channel and feature. A missing value is NaN."""

    names: list[str]
    """Of the columns, like `F3/de_alpha`, or `Pz@target/de_alpha` where windows are pooled by their kind of event."""


def folds(lake: Location) -> list[int]:
    """The numbers of the split's folds."""
    return sql(lake, "SELECT DISTINCT fold FROM splits ORDER BY fold")["fold"].to_pylist()


def windows(
    lake: Location,
    stage: str = "windows",
    *,
    modality: Modality = "eeg",
    fold: int | None = None,
    role: Role | Sequence[Role] | None = None,
    subject: str | Sequence[str] | None = None,
    recording: str | Sequence[str] | None = None,
    task: str | Sequence[str] | None = None,
) -> Windows:
    """Those windows of a `windows` stage that have the modality, by subject, recording and time.

    `fold` and `role` choose people by the lake's split. `recording` takes ids or paths of the table `recordings`.
    """
    spool = Spool(Selection(lake, stage, fold, role, subject, recording, task), modality)
    return Windows(spool.read_all(), spool.rows, modality, spool.channels, spool.rate_hz)


def features(
    lake: Location,
    stage: str = "features",
    *,
    columns: str | Sequence[str] | None = None,
    fold: int | None = None,
    role: Role | Sequence[Role] | None = None,
    subject: str | Sequence[str] | None = None,
    recording: str | Sequence[str] | None = None,
    task: str | Sequence[str] | None = None,
) -> Features:
    """A `features` stage as the matrix that scikit-learn takes. The choices and the order are those of `windows`.

    The matrix has the same columns for every choice of people: each feature, of each channel that ever has it.
    """
    selection = Selection(lake, stage, fold, role, subject, recording, task)
    schema = schema_of(lake, stage)

    # A task's pools share their keys, so each kind of event needs columns of its own. A single trial has one kind.
    is_pooled = "windows" in schema.names
    series = "concat_ws('@', channel, event)" if is_pooled and "event" in schema.names else "channel"
    events = ["event"] if not is_pooled and "event" in schema.names else []

    cells = feature_cells(selection, schema, series, columns)
    long = sql(lake, selection.query([*events, f"{series} AS channel", *map(name, cells)])).sort_by(ORDER)
    if not len(long):
        raise selection.nothing_found("rows")

    # A window's rows are now together, so a new window begins wherever a key changes.
    recordings = pc.index_in(long["recording_id"], long["recording_id"].unique()).to_numpy()
    indices = long["window_index"].to_numpy()
    begins = np.r_[True, (recordings[1:] != recordings[:-1]) | (indices[1:] != indices[:-1])]
    window_of_row = np.cumsum(begins) - 1

    names = [f"{channel}/{column}" for column, channels in cells.items() for channel in channels]
    data = np.full((begins.sum(), len(names)), np.nan, np.float32)
    first = 0
    for column, channels in cells.items():
        places = pc.index_in(long["channel"], pa.array(channels, pa.string())).fill_null(-1).to_numpy()
        has = places >= 0
        data[window_of_row[has], first + places[has]] = long[column].to_numpy()[has]
        first += len(channels)

    return Features(data, selection.described(long.select([*KEYS, *events]).filter(begins)), names)


def feature_cells(
    selection: Selection, schema: pa.Schema, series: str, columns: str | Sequence[str] | None
) -> dict[str, list[str]]:
    """Each feature, with the channels that have a value of it anywhere in the table. `series` is the SQL that names one."""
    stage = selection.stage
    known = [field.name for field in schema if field.type == pa.float32()]
    wanted = known if columns is None else list(dict.fromkeys(listed(columns)))
    if "channel" not in schema.names or not wanted:
        raise UsageError(f"`{stage}` has no features to take")
    if unknown := [column for column in wanted if column not in known]:
        raise UsageError(f"`{stage}` has no feature `{unknown[0]}`; expected one of: {', '.join(known)}")

    counted = ", ".join(f"count({name(column)}) AS {name(column)}" for column in wanted)
    counts = sql(selection.lake, f"SELECT {series} AS series, {counted} FROM {name(stage)} GROUP BY 1 ORDER BY 1").to_pylist()
    return {column: [row["series"] for row in counts if row[column]] for column in wanted}
