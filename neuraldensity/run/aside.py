"""Work that a copy of this process does meanwhile. Threads could not: torch has one random stream for all of them."""

import io
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, NoReturn, TypeVar

import torch

from neuraldensity.compiled.machine import available_threads, cores_are_taken

Result = TypeVar("Result")
COURTESY = 7
"""The copy's niceness. What the original does meanwhile is mostly serial, so it must not wait for a core."""


def can_fork() -> bool:
    """Elsewhere the system's libraries, or those of a GPU, do not survive it."""
    return sys.platform == "linux" and available_threads() > 1 and not torch.cuda.is_available()


class Aside(Generic[Result]):
    """`compute` must leave nothing behind but its result, which must be the same whenever it is called."""

    def __init__(self, compute: Callable[[], Result]) -> None:
        (answer, answering), (listening, line) = os.pipe(), os.pipe()
        self._answer, self._line, self._process = os.fdopen(answer, "rb"), os.fdopen(line, "wb", 0), 0
        with suppress(OSError), warnings.catch_warnings():  # without the memory for a copy, there is no result
            warnings.simplefilter("ignore", DeprecationWarning)  # that there are other threads
            self._process = os.fork() or -1
        if self._process < 0:
            self._line.close()
            _serve(compute, answering, listening)
        os.close(answering)
        self._listening = os.fdopen(listening, "rb")  # or a word to a copy that has ended would raise SIGPIPE

    def result(self) -> Result | None:
        """Waits for it. None if the copy raised, warned or died: the caller then computes it, and meets that itself."""
        try:
            self._line.write(b"!")
            return pickle.loads(self._answer.read())
        except (EOFError, pickle.UnpicklingError):
            return None
        finally:
            self.close()

    def close(self) -> None:
        if self._process:
            with suppress(ProcessLookupError, ChildProcessError):  # a host that ignores SIGCHLD has reaped it
                os.kill(self._process, signal.SIGKILL)
                os.waitpid(self._process, 0)
        self._process = 0
        for end in (self._answer, self._line, self._listening):
            end.close()


def _serve(compute: Callable[[], object], answering: int, listening: int) -> NoReturn:
    def follow_the_parent() -> None:
        while os.read(listening, 1):  # it has begun to wait, and needs no core
            cores_are_taken.clear()
        os._exit(1)  # it has ended, and this would keep the run's folder locked

    try:
        os.nice(COURTESY)
        cores_are_taken.set()
        sys.stdout = sys.stderr = io.StringIO()  # another thread may have held the display's lock
        threading.Thread(target=follow_the_parent, daemon=True).start()
        with warnings.catch_warnings(record=True) as said:
            result = compute()
        with os.fdopen(answering, "wb") as answer:
            answer.write(b"" if said else pickle.dumps(result))
    finally:
        os._exit(0)
