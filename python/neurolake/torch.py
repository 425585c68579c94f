"""A fold's windows as a PyTorch dataset. Only this module needs PyTorch."""

from collections.abc import Sequence

import pyarrow as pa
import torch
from numpy.typing import ArrayLike

from ._arrays import labels_of
from ._predictions import with_probabilities
from ._program import Location
from ._selection import Role, Selection
from ._spool import Modality, Spool


class WindowDataset(torch.utils.data.Dataset[tuple[torch.Tensor, torch.Tensor]]):  # type: ignore[misc]
    """The windows of the people with a role in one fold. An item is a signal, as channels by samples, and its label.

    The signals are copied to a file in TMPDIR once, and read from there. So they need not fit in memory, and a
    run that changes the lake meanwhile changes no item.
    """

    def __init__(
        self,
        lake: Location,
        stage: str = "windows",
        *,
        fold: int,
        role: Role | Sequence[Role],
        modality: Modality = "eeg",
        task: str | Sequence[str] | None = None,
    ) -> None:
        self._spool = Spool(Selection(lake, stage, fold, role, task=task), modality)
        self.rows = self._spool.rows
        self.channels = self._spool.channels
        self.rate_hz = self._spool.rate_hz

        # PyTorch's losses take classes in 64 bits, and scores in the 32 of a network's outputs.
        labels = torch.from_numpy(labels_of(self.rows))
        self.labels = labels.float() if labels.is_floating_point() else labels.long()

    def __len__(self) -> int:
        return len(self._spool)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.from_numpy(self._spool.read(index)), self.labels[index]

    def predictions(self, probabilities: ArrayLike | torch.Tensor) -> pa.Table:
        """A part for `write_predictions`, from each item's probability of the positive class, in the dataset's order."""
        return with_probabilities(self.rows, torch.as_tensor(probabilities, dtype=torch.float64, device="cpu").detach().numpy())
