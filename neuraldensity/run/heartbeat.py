"""Progress as plain lines, for commands and for output that is no terminal."""

import threading
import time
from collections.abc import Callable

from neuraldensity.base.monitor import Monitor

SILENCE = 15.0
"""The longest, in seconds."""


class Heartbeat(Monitor):
    """While it is open, it says how far the stage has come whenever nothing has been said for a while. A thread does
    that, since one batch of slow runs can take minutes."""

    def __init__(self, say: Callable[[str], None], announces: bool = True) -> None:
        self._say, self._announces = say, announces
        self._title, self._steps, self._done = "starting", 0, 0
        self._began = self._spoke = time.monotonic()
        self._closed, self._thread = threading.Event(), threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "Heartbeat":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closed.set()
        self._thread.join()

    def stage(self, title: str, steps: int = 0) -> None:
        if title != self._title:
            self._title, self._done = title, 0
            self._began = self._spoke = time.monotonic()
            if self._announces:
                self._say(f"{title}...")
        self._steps = steps

    def advance(self) -> None:
        self._done += 1

    def _beat(self) -> None:
        while not self._closed.wait(SILENCE / 10):
            if (now := time.monotonic()) - self._spoke >= 0.9 * SILENCE:
                share = f", {min(self._done / self._steps, 1):.0%} done" if self._steps > 1 else ""
                self._say(f"{self._title}... ({now - self._began:.0f} s so far{share})")
                self._spoke = now
