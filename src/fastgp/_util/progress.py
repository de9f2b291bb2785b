"""A progress bar that appears only for slow work, and only where someone is watching."""

import sys
import threading
import time
from typing import Any, Self

from tqdm import tqdm

_DELAY = 2.0  # seconds


class Progress:
    """Counts steps of work; `advance` may be called from any thread."""

    def __init__(
        self, enabled: bool, label: str, total: int | None = None, unit: str = "step"
    ) -> None:
        self._enabled = enabled
        self._style = {"desc": label, "total": total, "unit": unit, "leave": False}
        self._started = time.monotonic()
        self._done = 0
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        with self._lock:
            self._done += steps
            if self._bar is not None:
                self._bar.update(steps)
            elif self._enabled and time.monotonic() - self._started > _DELAY and _is_watched():
                self._bar = tqdm(initial=self._done, **self._style)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
