"""Ends a process that makes no progress, so that whatever launched it can start it again."""

import contextlib
import faulthandler
import os
import threading
from collections.abc import Callable, Iterator

STALLED = 124  # the exit code, as `timeout` has it

_LOOKS = 60  # within the limit


@contextlib.contextmanager
def watching(minutes: float) -> Iterator[Callable[[], None]]:
    """Yields a function that reports progress. With 0 minutes, nothing watches."""
    progressed, closed = threading.Event(), threading.Event()

    def watch() -> None:
        # Counting looks, and not reading a clock, spares a job that was suspended.
        idle = 0
        while not closed.wait(60 * minutes / _LOOKS):
            idle = 0 if progressed.is_set() else idle + 1
            progressed.clear()
            if idle == _LOOKS:
                _end(minutes)

    if minutes:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield progressed.set
    finally:
        closed.set()


def _end(minutes: float) -> None:
    """The main thread may be inside a call that no exception can interrupt."""
    text = (
        f"jaxfill: the run has made no progress for {minutes:g} minutes (stall_minutes), and was "
        "ended at the place above. The same command resumes.\n"
    )
    with contextlib.suppress(OSError):
        faulthandler.dump_traceback(2)
        os.write(2, text.encode())
    os._exit(STALLED)
