"""Which windows are asked for, as SQL. A fold's people come from the table `splits`, and from nowhere else."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import pyarrow as pa

from ._commands import sql
from ._program import Location, UsageError

Role = Literal["train", "validation", "test"]

# The columns that say which window a row is about, and those that order them.
KEYS = ["recording_id", "subject", "session", "task", "window_index", "start_s"]
ORDER = [("subject", "ascending"), ("recording_id", "ascending"), ("window_index", "ascending")]


def name(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def schema_of(lake: Location, table: str) -> pa.Schema:
    return sql(lake, f"SELECT * FROM {name(table)} LIMIT 0").schema


def listed(values: str | Sequence[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(values)


def among(column: str, values: str | Sequence[str]) -> str:
    literals = ", ".join(map(literal, listed(values)))
    return f"{column} IN ({literals})" if literals else "false"


@dataclass(frozen=True)
class Selection:
    lake: Location
    stage: str
    fold: int | None = None
    role: Role | Sequence[Role] | None = None
    subject: str | Sequence[str] | None = None
    recording: str | Sequence[str] | None = None
    task: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if (self.fold is None) != (self.role is None):
            raise UsageError("give `fold` and `role` together: a person's role differs from fold to fold")

        for role in listed(() if self.role is None else self.role):
            if role not in get_args(Role):
                raise UsageError(f"unknown role `{role}`; expected one of: {', '.join(get_args(Role))}")

    def query(self, columns: Sequence[str], *conditions: str) -> str:
        """Selects the keys and these columns."""
        where = ["true", *conditions]
        if self.fold is not None and self.role is not None:
            where.append(f"subject IN (SELECT subject FROM splits WHERE fold = {self.fold:d} AND {among('role', self.role)})")
            if self._targets():
                # A visit without a label is scored, and nothing learns from it.
                where.append(
                    "recording_id IN (SELECT recording_id FROM recordings JOIN splits USING (subject) "
                    f"WHERE fold = {self.fold:d} AND (role = 'test' OR target_value IS NOT NULL))"
                )
        if self.subject is not None:
            where.append(among("subject", self.subject))
        if self.task is not None:
            where.append(among("task", self.task))
        if self.recording is not None:
            either = f"{among('recording_id', self.recording)} OR {among('path', self.recording)}"
            where.append(f"recording_id IN (SELECT recording_id FROM recordings WHERE {either})")

        return f"SELECT {', '.join([*KEYS, *columns])} FROM {name(self.stage)} WHERE {' AND '.join(where)}"

    def nothing_found(self, what: str) -> UsageError:
        filters = [f"{key}={value!r}" for key, value in vars(self).items() if key not in ("lake", "stage") and value is not None]
        return UsageError(f"`{self.stage}` has no {what}" + (f" for {', '.join(filters)}" if filters else ""))

    def described(self, keys: pa.Table) -> pa.Table:
        """Adds each window's `label`, and its `fold` and `role` if a fold was asked for."""
        query = "SELECT subject, label FROM subjects"
        if self.fold is not None:
            query = f"SELECT subject, label, fold, role FROM subjects JOIN splits USING (subject) WHERE fold = {self.fold:d}"
        people = sql(self.lake, query)

        place = {subject: at for at, subject in enumerate(people["subject"].to_pylist())}
        rows = people.take(pa.array([place.get(subject) for subject in keys["subject"].to_pylist()], pa.int64()))
        for column in rows.column_names[1:]:
            keys = keys.append_column(column, rows[column])
        return self._with_targets(keys)

    def _targets(self) -> dict[str, float]:
        """Each labelled recording's own label. Empty with two classes that are not per visit."""
        # Earlier lakes lack the column, and so it cannot be asked for by name.
        if "target_value" not in schema_of(self.lake, "recordings").names:
            return {}
        known = sql(self.lake, "SELECT recording_id, target_value FROM recordings WHERE target_value IS NOT NULL")
        return dict(zip(known["recording_id"].to_pylist(), known["target_value"].to_pylist(), strict=True))

    def _with_targets(self, rows: pa.Table) -> pa.Table:
        """With a score, or a label per visit, the `label` in `subjects` is not what a model should learn."""
        value_of = self._targets()
        if not value_of:
            return rows

        labels = pa.array([value_of.get(own) for own in rows["recording_id"].to_pylist()], pa.float64())
        is_score = any(field.name == "target" and field.type == pa.float64() for field in schema_of(self.lake, "subjects"))
        return rows.set_column(rows.column_names.index("label"), "label", labels if is_score else labels.cast(pa.int64()))
