"""Shows how a search is going: a bar on terminals and in notebooks, or a line now and then elsewhere."""

import logging
import math
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

from momenti_gpu.system.bars import open_bar
from momenti_gpu.system.terminal import is_interactive

from .task import Status

LOG_SECONDS = 5.0
QUIET_SECONDS = 0.5  # A search that ends sooner shows no bar.


def _tell(line: str) -> None:
    """A log that cannot be written must not end the search."""
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)


class Progress(logging.Handler):
    """While open it also relays the package's notices, such as that kernels are being compiled."""

    def __init__(self, wanted: bool | None) -> None:
        super().__init__(logging.INFO)
        self.draws = wanted is not False and is_interactive()
        self.enabled = self.draws or bool(wanted)
        self._bar: Any = None
        self._started = self._last_unit = time.monotonic()
        self._shown, self._pace = -math.inf, 0.0
        self._logger = logging.getLogger("momenti_gpu")
        if self.enabled and not self._logger.handlers:
            self._logger.addHandler(self)
            self._logger.setLevel(self._logger.level or logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        """Shows a notice."""
        _tell(record.getMessage())

    def update(self, status: Callable[[], Status]) -> None:
        """Notes that a unit has ended. It asks for the status only when that is due to be shown."""
        now = time.monotonic()
        self._pace = 0.7 * self._pace + 0.3 * (now - self._last_unit) if self._pace else now - self._last_unit
        self._last_unit, elapsed = now, now - self._started
        if not self.enabled or now - self._shown < (0.1 if self.draws else LOG_SECONDS):
            return
        if self.draws and elapsed < QUIET_SECONDS:
            return
        self._shown = now
        text, units_left = status()
        left = units_left * self._pace
        text += f", {timedelta(seconds=math.ceil(left))} left" if left < 1e9 else ", time left unknown"
        if not self.draws:
            _tell(f"[{timedelta(seconds=round(elapsed))}] {text}")
            return
        if self._bar is None:
            self._bar = open_bar()
        self._bar.update(text, elapsed / (elapsed + left))

    def close(self) -> None:
        """Removes the bar."""
        self._logger.removeHandler(self)
        if self._bar:
            self._bar.stop()
            self._bar = None
        super().close()
