"""Shows the program's log on standard error: in a terminal or a notebook with a bar, and elsewhere as plain lines."""

import re
import shutil
import sys
from typing import Any

BAR_WIDTH = 24
# A message may quote a file, whose text must not drive the terminal.
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    return CONTROL.sub("\ufffd", text)


class Display:
    """Without `progress`, only warnings are shown."""

    def __init__(self, progress: bool) -> None:
        self.progress = progress
        # A notebook's stream is no terminal, but it obeys a carriage return.
        self.draws = progress and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self.bar_length = 0

    def show(self, entry: dict[str, Any]) -> None:
        message = printable(entry["message"])
        if entry["level"] != "info":
            self.line(f"{entry['level']}: {message}")
        elif self.draws and "total" in entry:
            self.bar(entry["done"] / max(entry["total"], 1), message)
        elif self.progress and "lake" not in entry:
            self.line(message)

    def line(self, text: str) -> None:
        self.clear()
        print(text, file=sys.stderr, flush=True)

    def bar(self, share: float, message: str) -> None:
        filled = "=" * round(min(share, 1) * BAR_WIDTH)
        text = f"[{filled:{BAR_WIDTH}}] {message}"[: shutil.get_terminal_size().columns - 1]
        print(f"\r{text:{self.bar_length}}", end="", file=sys.stderr, flush=True)
        self.bar_length = len(text)

    def clear(self) -> None:
        if self.bar_length:
            print(f"\r{'':{self.bar_length}}\r", end="", file=sys.stderr, flush=True)
        self.bar_length = 0
