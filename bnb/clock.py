"""The time limit and Ctrl-C, as one thing that long computations can ask."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Stop(BaseException):
    """Unwinds a plug-in when the search must end. Not an `Exception`, so that user code does not swallow it."""


class Clock:
    """Counts from its creation."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.started = time.monotonic()
        self.time_limit = math.inf if time_limit is None else time_limit
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(self.time_limit - self.elapsed, 0.0)

    def check(self) -> None:
        """Leave the running plug-in if time is up. Its node returns to the queue."""
        if self.remaining <= 0:
            raise Stop

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn the first SIGINT or SIGTERM into `interrupted`, and a second into `KeyboardInterrupt`."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def handle(number: int, frame: FrameType | None) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
