"""HTTP that retries, and a remote file that is read by range requests."""

import functools
import io
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from time import sleep
from typing import Any

import requests

from jaxfill.core.errors import InputError

RETRY_SECONDS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
_PASSING = {408, 429, 500, 502, 503, 504}
_TIMEOUT_SECONDS = 60
_LONGEST_WAIT_SECONDS = 300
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
    if not hasattr(_threads, "session"):
        _threads.session = requests.Session()
    headers = {}
    if span:
        headers = {"Range": f"bytes={span[0]}-{span[1] - 1}", "Accept-Encoding": "identity"}
    for wait in (*RETRY_SECONDS, None):
        asked = ""
        try:
            with _threads.session.get(
                url, headers=headers, timeout=_TIMEOUT_SECONDS, stream=True
            ) as response:
                if response.status_code not in _PASSING:
                    return _checked(response, url, span)
                cause = f"HTTP {response.status_code}"
                asked = response.headers.get("Retry-After", "")
        except requests.RequestException as error:
            cause = type(error).__name__
        if wait is not None:
            sleep(min(int(asked), _LONGEST_WAIT_SECONDS) if asked.isdigit() else wait)
    raise Unreachable(
        f"{url} failed {len(RETRY_SECONDS) + 1} times, at last with {cause}. Run the same command "
        "again: it keeps the files that it has finished."
    )


def _checked(response: requests.Response, url: str, span: tuple[int, int] | None) -> Any:
    if not response.ok:
        raise Refused(f"{url} answered HTTP {response.status_code}.")
    if span and response.status_code != 206:
        raise Unreachable(f"{url} does not serve ranges. Download the files and name their folder.")
    if len(response.content) != (span[1] - span[0] if span else len(response.content)):
        raise requests.ConnectionError("a short answer")
    return response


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
