"""HTTP that retries, and a remote file that is read by range requests."""

import functools
import io
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import MaxRetryError, ProtocolError
from urllib3.util import Retry

from jaxfill.core.errors import InputError

_TRIES = 8
_RETRY = Retry(
    total=_TRIES - 1,
    backoff_factor=0.5,  # The waits are 0, 1, 2, 4, ... 32 s, unless the server asks for another.
    status_forcelist={408, 429, 500, 502, 503, 504},
    retry_after_max=300,  # seconds
    raise_on_status=False,
)
_TIMEOUT_SECONDS = 60
_BLOCK = 1 << 14  # small reads are for metadata, which lies scattered
_PARALLEL = 32
_threads = threading.local()


class Unreachable(InputError):
    """The network failed, not a file. The run stops, since skipping would thin the data set."""


class Refused(InputError):
    """The server has answered that it will not give this."""


def is_address(source: str) -> bool:
    return source.startswith(("http://", "https://"))


def get(url: str, span: tuple[int, int] | None = None) -> requests.Response:
    """The whole answer, or bytes [start, stop) of it."""
    headers = {}
    if span:
        headers = {"Range": f"bytes={span[0]}-{span[1] - 1}", "Accept-Encoding": "identity"}
    retry = _RETRY
    try:
        while True:
            with _session().get(url, headers=headers, timeout=_TIMEOUT_SECONDS, stream=True) as got:
                _require_success(got, url, span)
                if _has_whole_body(got, span):
                    return got
            # The adapter's retries end with the headers, so a body that breaks off is counted here.
            retry = retry.increment("GET", url, error=ProtocolError("an incomplete answer"))
            retry.sleep()
    except MaxRetryError as error:
        raise _gave_up(url, str(error.reason)) from error
    except requests.RequestException as error:
        raise _gave_up(url, type(error).__name__) from error


def _session() -> requests.Session:
    """One for each thread, since a session is not thread-safe."""
    if not hasattr(_threads, "session"):
        _threads.session = requests.Session()
        for scheme in ("http://", "https://"):
            _threads.session.mount(scheme, HTTPAdapter(max_retries=_RETRY))
    return _threads.session


def _require_success(response: requests.Response, url: str, span: tuple[int, int] | None) -> None:
    if response.status_code in _RETRY.status_forcelist:
        raise _gave_up(url, f"HTTP {response.status_code}")
    if not response.ok:
        raise Refused(f"{url} answered HTTP {response.status_code}.")
    if span and response.status_code != 206:
        raise Unreachable(f"{url} does not serve ranges. Download the files and name their folder.")


def _has_whole_body(response: requests.Response, span: tuple[int, int] | None) -> bool:
    try:
        size = len(response.content)
    except requests.RequestException:
        return False
    return not span or size == span[1] - span[0]


def _gave_up(url: str, cause: str) -> Unreachable:
    return Unreachable(
        f"{url} failed {_TRIES} times, at last with {cause}. Run the same command again: it keeps "
        "the files that it has finished."
    )


class RemoteFile(io.RawIOBase):
    """Read-only and seekable, as h5py wants it."""

    def __init__(self, url: str, size: int) -> None:
        self._url = self._signed_url = url
        self._size, self._position = size, 0
        self.failure: Unreachable | None = None
        self._ahead: dict[tuple[int, int], bytes] = {}
        self._block = functools.lru_cache(256)(self._fetch_block)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if start >= stop:
            return 0
        if (start, stop) in self._ahead:
            content = self._ahead.pop((start, stop))
        elif stop - start >= _BLOCK:
            content = self._fetch((start, stop))
        else:
            blocks = range(start // _BLOCK, (stop - 1) // _BLOCK + 1)
            content = b"".join(map(self._block, blocks))[start % _BLOCK :][: stop - start]
        buffer[: len(content)] = content
        self._position = stop
        return len(content)

    def prefetch(self, spans: Iterable[tuple[int, int]]) -> None:
        """Fetches in parallel exactly the byte spans that are about to be read."""
        wanted = list(spans)
        self._ahead = dict(zip(wanted, pool().map(self._fetch, wanted), strict=True))

    def _fetch_block(self, index: int) -> bytes:
        return self._fetch((index * _BLOCK, min((index + 1) * _BLOCK, self._size)))

    def _fetch(self, span: tuple[int, int]) -> bytes:
        # Going straight to where we were redirected spares the API, until that address expires.
        if self.failure:
            raise self.failure
        try:
            try:
                response = get(self._signed_url, span)
            except Refused:
                response = get(self._url, span)
        except Unreachable as failure:
            self.failure = failure
            raise
        self._signed_url = response.url
        return response.content


@functools.cache
def pool() -> ThreadPoolExecutor:
    """Shared, so that its threads keep their connections."""
    return ThreadPoolExecutor(_PARALLEL)
