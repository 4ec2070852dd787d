"""Long loops say how far they are. Only the command line listens."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

# The stage, and the share of it that is done; None if the stage shows that itself.
Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(stage: str, share: float | None) -> None:
    if listener := _listener.get():
        listener(stage, share)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    with listening(lambda *_: None):
        yield


def paused(stage: str) -> contextlib.AbstractContextManager[None]:
    """For a stage with a bar of its own."""
    report(stage, None)
    return muted()
