"""HTTP that retries and keeps few connections, and a remote file that is read by range requests."""

import contextlib
import functools
import io
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from requests.auth import HTTPBasicAuth
from urllib3.exceptions import MaxRetryError, ProtocolError
from urllib3.util import Retry

from jaxfill.core.errors import InputError
from jaxfill.core.version import __version__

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
_PHYSIONET = "https://physionet.org"
# The file is not there, or is shorter than its header says. No other answer tells of one file.
_ABSENT = {404, 410, 416}
_WEB_PAGE = "with a web page instead of the file, as for a login"

Item = TypeVar("Item")


class Unreachable(InputError):
    """The network failed, not a file. The run stops, since skipping would thin the data set."""


class Denied(Unreachable):
    """The server will not answer us, which asking again does not change."""


class Refused(InputError):
    """The server has answered that it does not have this."""


class Connections:
    """Lends sessions, each of which keeps one connection to a host. An idle one counts too."""

    def __init__(self, most: int) -> None:
        self.most, self._shares, self._busy = most, 0, 0
        self._idle: list[requests.Session] = []
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def session(self) -> Iterator[requests.Session]:
        with self._changed:
            self._changed.wait_for(lambda: self._busy < (self._shares or self.most))
            session = self._idle.pop() if self._idle else _new_session()
            self._busy += 1
        try:
            yield session
        finally:
            with self._changed:
                self._busy -= 1
                self._idle.append(session)
                self._changed.notify()

    @contextlib.contextmanager
    def share(self, count: int) -> Iterator[None]:
        """While there are shares, the process keeps to their sum. Other processes have the rest."""
        self._add_shares(count)
        try:
            yield
        finally:
            self._add_shares(-count)

    def close_idle(self) -> None:
        with self._changed:
            while self._idle:
                self._idle.pop().close()

    def _add_shares(self, count: int) -> None:
        with self._changed:
            self._shares += count
            self.close_idle()
            self._changed.notify_all()


# For PhysioNet and its mirrors. Users report that it times out a client with 24 connections.
THROTTLED = Connections(12)
_UNTHROTTLED = Connections(_PARALLEL)


def is_address(source: str) -> bool:
    return source.startswith(("http://", "https://"))


def refuse_password(source: str) -> None:
    """A source's name is printed in messages, and stored with the data set."""
    if is_address(source) and "@" in source.split("/")[2]:
        raise InputError("Do not write a password into an address. Put it into ~/.netrc.")


def get(
    url: str, span: tuple[int, int] | None = None, connections: Connections = _UNTHROTTLED
) -> requests.Response:
    """The whole answer, or bytes [start, stop) of it."""
    headers = {}
    if span:
        headers = {"Range": f"bytes={span[0]}-{span[1] - 1}", "Accept-Encoding": "identity"}
    retry, earlier = _RETRY, None
    try:
        while True:
            with (
                connections.session() as session,
                session.get(
                    url, headers=headers, auth=_login(url), timeout=_TIMEOUT_SECONDS, stream=True
                ) as got,
            ):
                _require_success(got, url, span)
                if _has_whole_body(got, span):
                    if not span and _is_web_page(got.content):
                        raise _denied(url, _WEB_PAGE, got)
                    if span or _states_its_end(got) or got.content == earlier:
                        return got
                    earlier = got.content
            # The adapter's retries end with the headers, so a body that breaks off is counted here.
            retry = retry.increment("GET", url, error=ProtocolError("an incomplete answer"))
            retry.sleep()
    except MaxRetryError as error:
        raise _gave_up(url, str(error.reason)) from error
    except requests.RequestException as error:
        raise _gave_up(url, type(error).__name__) from error


def _login(url: str) -> HTTPBasicAuth | None:
    """PhysioNet's, for PhysioNet alone. Without it, requests looks the host up in ~/.netrc.

    On a redirect to another host, requests drops either.
    """
    user, password = os.getenv("PHYSIONET_USERNAME"), os.getenv("PHYSIONET_PASSWORD")
    if user and password and _is_physionet(url):
        return HTTPBasicAuth(user.encode(), password.encode())
    return None


def _is_physionet(url: str) -> bool:
    return urlsplit(url)[:2] == urlsplit(os.getenv("PHYSIONET_URL") or _PHYSIONET)[:2]


def _new_session() -> requests.Session:
    session = requests.Session()
    session.headers["User-Agent"] = f"jaxfill/{__version__}"
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(max_retries=_RETRY))
    return session


def _require_success(response: requests.Response, url: str, span: tuple[int, int] | None) -> None:
    if response.status_code in _RETRY.status_forcelist:
        raise _gave_up(url, f"HTTP {response.status_code}")
    if response.status_code in _ABSENT:
        raise Refused(f"{_shown(url)} answered HTTP {response.status_code}.")
    if response.status_code in (401, 403):
        raise _denied(url, f"HTTP {response.status_code}", response)
    if response.status_code not in (200, 206):
        raise Denied(
            f"{_shown(url)} answered HTTP {response.status_code}. Check the address and any proxy, "
            "and run the same command again: it keeps the files that it has finished."
        )
    if span and response.status_code != 206:
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise _denied(url, _WEB_PAGE, response)
        raise Unreachable(f"{url} does not serve ranges. Download the files and name their folder.")


def _is_web_page(content: bytes) -> bool:
    return content[:512].lstrip().lower().startswith((b"<!doctype html", b"<html"))


def _states_its_end(response: requests.Response) -> bool:
    """Where only the closing connection ends an answer, a cut does not show."""
    return "Content-Length" in response.headers or "Transfer-Encoding" in response.headers


def _denied(url: str, answer: str, response: requests.Response) -> Denied:
    way = f"add `machine {urlsplit(url).hostname} login NAME password PASSWORD` to ~/.netrc"
    if _is_physionet(url):
        way = f"set PHYSIONET_USERNAME and PHYSIONET_PASSWORD, or {way}"
    advice = f"It may need credentials: {way}"
    if "Authorization" in response.request.headers:
        advice = "It did not accept your credentials. Check them, and that your account has access"
        if _is_physionet(url):
            advice += (
                ". PhysioNet takes a password only from programs that it lists, so you may have to "
                "fetch the files with wget and name their folder"
            )
    return Denied(
        f"{_shown(url)} answered {answer}. {advice}. Then run the same command again: it keeps "
        "the files that it has finished."
    )


def _shown(url: str) -> str:
    """A query may hold a signature."""
    return url.partition("?")[0]


def _has_whole_body(response: requests.Response, span: tuple[int, int] | None) -> bool:
    try:
        size = len(response.content)
    except requests.RequestException:
        return False
    if not span:
        return response.status_code == 200
    stated = response.headers.get("Content-Range", f"bytes {span[0]}-")
    return size == span[1] - span[0] and stated.startswith(f"bytes {span[0]}-")


def _gave_up(url: str, cause: str) -> Unreachable:
    return Unreachable(
        f"{_shown(url)} failed {_TRIES} times, at last with {cause}. Run the same command again: "
        "it keeps the files that it has finished."
    )


class RemoteFile(io.RawIOBase):
    """Read-only and seekable, as h5py wants it."""

    def __init__(self, url: str, size: int, connections: Connections = _UNTHROTTLED) -> None:
        self._url = self._signed_url = url
        self._connections = connections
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
                response = get(self._signed_url, span, self._connections)
            except (Refused, Denied):
                response = get(self._url, span, self._connections)
        except Refused as refusal:
            # The archive has listed this file, and HDF5 would take a failed read for damage.
            self.failure = Unreachable(f"{refusal} Run the same command again.")
            raise self.failure from refusal
        except Unreachable as failure:
            self.failure = failure
            raise
        self._signed_url = response.url
        return response.content


@functools.cache
def pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_PARALLEL)


def in_parallel(
    work: Callable[[Item], Any], items: Iterable[Item], threads: ThreadPoolExecutor | None = None
) -> Iterator[tuple[Item, Future[Any]]]:
    """Each item with its outcome, in order. What has not begun is dropped when the caller stops."""
    started = [(item, (threads or pool()).submit(work, item)) for item in items]
    try:
        yield from started
    finally:
        for _, future in started:
            future.cancel()
