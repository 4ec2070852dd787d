"""gcsfs and s3fs as `etils.epath` reaches them, set up so that every request comes to an end.

TFDS, Orbax and JAX's compilation cache use epath too, and so get the same clients.
"""

import functools
import importlib
import importlib.util
import logging
import os
import sys
from collections.abc import Awaitable
from typing import Any

from jaxfill.core import settings
from jaxfill.core.errors import InputError

TIMEOUT = "JAXFILL_BUCKET_TIMEOUT"

# By scheme: the name in fsspec, the package, and our extra.
_CLIENTS = {"gs": ("gcs", "gcsfs", "gcs"), "s3": ("s3", "s3fs", "s3")}
_DEFAULT_SECONDS = 20.0
_TRIES = 6  # gcsfs's, which cannot be changed
_SLOWEST_UPLOAD = 1e6  # bytes in the time of one timeout
_S3_PART_BYTES = 16 << 20


class NoAnswer(Exception):
    """Not an `OSError`, which clients take for an absent file, nor a `ValueError`, which epath's
    `unlink` takes for a folder. `buckets.explained` turns it into `Unreachable`.
    """


def avoid_tensorflow() -> None:
    """Where TensorFlow is installed, epath would use its `gfile`, which cannot reach S3."""
    if any(sys.modules.get(x) or importlib.util.find_spec(x) for _, x, _ in _CLIENTS.values()):
        os.environ["EPATH_USE_TF"] = "0"
        if paths := sys.modules.get("etils.epath.gpath"):
            paths._is_tf_installed.cache_clear()


@functools.cache
def client(scheme: str) -> Any:
    """The file system of `gs` or `s3`. From the first call on, epath uses this kind."""
    import fsspec
    from etils import epath

    protocol, package, extra = _CLIENTS[scheme]
    try:
        importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"{scheme}:// needs {package}. In jaxfill's folder, run: pip install '.[{extra}]'"
        ) from None
    if not (seconds := settings.number(TIMEOUT, _DEFAULT_SECONDS)):
        raise InputError(f"{TIMEOUT} is 0. Set it to the seconds that a bucket may be silent.")
    options = fsspec.config.conf.setdefault(protocol, {})
    options["use_listings_cache"] = False  # another process may have written since
    kind = (_google if scheme == "gs" else _amazon)(options, seconds)
    fsspec.register_implementation(protocol, kind, clobber=True)
    # epath may hold a client from before, which has no timeouts.
    epath.backend.fsspec_backend._get_filesystem.cache_clear()
    return epath.backend.fsspec_backend.fs(f"{scheme}://")


def _google(options: dict[str, Any], seconds: float) -> type:
    import aiohttp
    from gcsfs.core import GCSFileSystem  # the extended client also speaks gRPC, without a timeout

    # It logs a traceback of each error that it raises.
    logging.getLogger("gcsfs").addHandler(logging.NullHandler())
    options["requests_timeout"] = aiohttp.ClientTimeout(connect=seconds, sock_read=seconds)
    if os.environ.get("STORAGE_EMULATOR_HOST", "default") not in ("", "default"):
        # An emulator needs no credentials, the search for which would ask a metadata server.
        options.setdefault("token", "anon")

    class Google(GCSFileSystem):
        async def _request(self, *arguments: Any, **named: Any) -> Any:
            request = super()._request(*arguments, **named)
            failures = (TimeoutError, aiohttp.ClientConnectionError)
            return await _answer(request, named.get("data"), seconds, failures)

    return Google


def _amazon(options: dict[str, Any], seconds: float) -> type:
    from botocore.exceptions import ConnectionError, HTTPClientError
    from fsspec.asyn import sync_wrapper
    from s3fs import S3FileSystem

    options.setdefault("default_block_size", _S3_PART_BYTES)
    options.setdefault("config_kwargs", {}).update(
        connect_timeout=seconds,
        read_timeout=seconds,
        retries={"mode": "standard", "total_max_attempts": _TRIES // 2},
    )

    class Amazon(S3FileSystem):
        retries = 2  # each with all of botocore's attempts

        async def _call_s3(self, *arguments: Any, **named: Any) -> Any:
            request = super()._call_s3(*arguments, **named)
            failures = (TimeoutError, ConnectionError, HTTPClientError)
            return await _answer(request, named.get("Body"), seconds, failures)

        call_s3 = sync_wrapper(_call_s3)

    return Amazon


async def _answer(
    request: Awaitable[Any], body: Any, seconds: float, failures: tuple[type[Exception], ...]
) -> Any:
    """A client's timeout starts only once the body is sent, so an upload also has a deadline."""
    import asyncio

    size = len(body.getvalue() if hasattr(body, "getvalue") else body or b"")
    deadline = seconds * (2 * _TRIES + size / _SLOWEST_UPLOAD) if size else None
    try:
        return await asyncio.wait_for(request, deadline)
    except failures as error:
        cause = str(error).rstrip(".") or "an upload has stalled"
        raise NoAnswer(f"{cause} ({TIMEOUT} is {seconds:g} seconds)") from error
