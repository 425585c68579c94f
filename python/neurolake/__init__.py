"""EEG, eye-tracking and speech recordings to Delta tables, models and predictions. For research, not diagnosis.

Every function drives the `neurolake` program that is installed with this package, so Python and the command line give
the same results. `neurolake.torch` has a PyTorch dataset.
"""

from ._arrays import Features, Windows, features, folds, windows
from ._commands import Result, report, run, score, sql
from ._predictions import write_predictions
from ._program import Error, UsageError

__all__ = [
    "Error",
    "Features",
    "Result",
    "UsageError",
    "Windows",
    "features",
    "folds",
    "report",
    "run",
    "score",
    "sql",
    "windows",
    "write_predictions",
]
