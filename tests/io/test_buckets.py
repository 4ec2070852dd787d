import contextlib
import io
import json
import os
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from emulators import on_loopback

from jaxfill import InputError
from jaxfill.io import bucket_clients, buckets, versioned

# Makes all kinds of request at once, and prints how each has ended. The clients' pauses between
# their attempts are left out.
REQUESTS = """
import asyncio, json, os, pathlib, sys
from concurrent.futures import ThreadPoolExecutor
from etils import epath
from jaxfill.io import bucket_clients, buckets
scheme, sleep = sys.argv[1], asyncio.sleep
asyncio.sleep = lambda seconds: sleep(0)
place = epath.Path(f"{scheme}://lab/a")
if scheme == "s3":  # gcsfs would look for credentials
    epath.backend.fsspec_backend.fs(place)  # a client from before ours
bucket_clients.client(scheme)
requests = {
    "locate": lambda: buckets.locate(str(place)),
    "exists": place.exists,
    "is_dir": place.is_dir,
    "read": place.read_bytes,
    "write": lambda: place.write_bytes(b"1"),
    "unlink": lambda: place.unlink(missing_ok=True),
    "copy": lambda: buckets.copy_file(pathlib.Path(sys.argv[2]), place),
    "blocks": lambda: list(buckets.blocks_of(str(place), 9)),
    # More than the sockets' buffers take, so that the request is never sent to its end.
    "upload": lambda: buckets._client_of(str(place)).pipe_file(str(place), bytes(4_900_000)),
}
with ThreadPoolExecutor(len(requests)) as pool:
    futures = {name: pool.submit(buckets.explained(place)(x)) for name, x in requests.items()}
print(json.dumps({name: type(each.exception()).__name__ for name, each in futures.items()}))
"""
WITH_TENSORFLOW = """
import sys
from etils import epath
assert epath.Path("s3://lab")._backend is epath.backend.tf_backend
import jax, orbax.checkpoint as ocp
from jaxfill.data_pipelines.prepared import open_corpus
assert epath.Path("s3://lab")._backend is epath.backend.fsspec_backend
assert len(open_corpus(sys.argv[1] + "/data").windows["test"][0].signal)
jax.jit(lambda x: x + 1)(1)
handler = ocp.JsonCheckpointHandler()
handler.save(epath.Path(sys.argv[1]), args=ocp.args.JsonSave({"a": 1}))
assert handler.restore(epath.Path(sys.argv[1])) == {"a": 1}
"""


def run(program, *arguments, **variables):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def clients_led_to(port, emulators, tmp_path, timeout):
    addresses = ("STORAGE_EMULATOR_HOST", "AWS_ENDPOINT_URL")
    variables = emulators | dict.fromkeys(addresses, f"http://127.0.0.1:{port}")
    with on_loopback(variables | {bucket_clients.TIMEOUT: str(timeout)}, tmp_path / "strays"):
        yield


def folder_of(path, files):
    for name, content in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)
    return path


def test_a_folder_is_published_replaced_and_copied_back(bucket, tmp_path):
    place = buckets.locate(f"{bucket}/a")
    assert buckets.names_in(place) == buckets.files_in(place) == []
    buckets.publish(folder_of(tmp_path / "old", {"done": b"", "x/stale": b"1"}), place, "done")
    files = {"done": b"", "x/y/large": bytes(range(256)) * 50_000, "z z": b"2"}
    buckets.publish(folder_of(tmp_path / "new", files), place, "done")
    assert buckets.names_in(place) == ["done", "x", "z z"]
    with buckets.local_copy(place) as copy:
        assert {name: (copy / name).read_bytes() for name in buckets.files_in(copy)} == files
    assert not copy.exists()


def test_a_copy_that_fails_leaves_the_old_file(bucket, tmp_path):
    class Failing(io.BytesIO):
        def open(self, mode):
            return self

        def read(self, size):
            if self.tell():
                raise OSError("the disk failed")
            return super().read(size)

    target = buckets.locate(f"{bucket}/file")
    target.write_bytes(b"old")
    with pytest.raises(InputError, match="the disk failed"):
        buckets.copy_file(Failing(b"half"), target)
    assert target.read_bytes() == b"old"


def test_an_address_that_pathlib_has_shortened_is_still_one(bucket, tmp_path):
    shortened = type(tmp_path)(bucket)
    versioned.write(buckets.locate(shortened) / "a.json", 1, {"a": 2})
    assert versioned.read(buckets.locate(f"{bucket}/a.json"), 1)["a"] == 2


def test_an_absent_bucket_is_named_and_not_created(bucket):
    for _ in range(2):
        with pytest.raises(InputError, match=f"no bucket {bucket[:5]}absent"):
            buckets.locate(f"{bucket[:5]}absent/run")
    with pytest.raises(InputError, match="names no bucket"):
        buckets.locate(bucket[:5])


def test_a_missing_client_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match=r"needs s3fs.*\[s3\]"):
        bucket_clients.client.__wrapped__("s3")


@pytest.mark.parametrize("scheme", ["gs", "s3"])
def test_every_request_to_a_silent_server_ends_as_unreachable(scheme, emulators, tmp_path):
    # The system accepts connections for it, and nobody reads or answers them.
    with socket.create_server(("127.0.0.1", 0), backlog=512) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        with clients_led_to(server.getsockname()[1], emulators, tmp_path, timeout=0.05):
            endings = json.loads(run(REQUESTS, scheme, __file__))
    assert len(endings) == 9
    assert endings == dict.fromkeys(endings, "Unreachable")


def test_an_answer_may_take_longer_than_the_timeout_but_not_stop_halfway(emulators, tmp_path):
    class Trickling(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(206)
            self.send_header("Content-Length", "30")
            self.end_headers()
            if "stops" in self.path:
                self.wfile.write(b"1")
                self.rfile.read()
                return
            for _ in range(30):
                self.wfile.write(b"1")
                time.sleep(0.02)

    program = """
import asyncio
from concurrent.futures import ThreadPoolExecutor
from jaxfill.io import bucket_clients, buckets
sleep = asyncio.sleep
asyncio.sleep = lambda seconds: sleep(0)
for scheme in ("gs", "s3"):
    bucket_clients.client(scheme)
names = [f"{scheme}://lab/{name}" for scheme in ("gs", "s3") for name in ("slow", "stops")]
with ThreadPoolExecutor(4) as pool:
    for each in [pool.submit(list, buckets.blocks_of(name, 30)) for name in names]:
        print(type(each.exception()).__name__ if each.exception() else len(each.result()[0]))
"""
    with ThreadingHTTPServer(("127.0.0.1", 0), Trickling) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        with clients_led_to(server.server_port, emulators, tmp_path, timeout=0.4):
            printed = run(program)
        server.shutdown()
    assert printed.split() == ["30", "Unreachable"] * 2


@pytest.mark.parametrize("text", ["0", "20s"])
def test_a_timeout_that_is_none_is_refused(monkeypatch, text):
    monkeypatch.setenv(bucket_clients.TIMEOUT, text)
    with pytest.raises(InputError, match="JAXFILL_BUCKET_TIMEOUT is"):
        bucket_clients.client.__wrapped__("s3")


@pytest.mark.parametrize("bucket", ["s3"], indirect=True)
def test_s3_serves_tfds_orbax_and_jax_beside_tensorflow(bucket, tmp_path, monkeypatch):
    stored = Path(__file__).parents[1] / "stored/1/data"
    buckets.copy_files(stored, buckets.locate(f"{bucket}/data"), buckets.files_in(stored))
    folder_of(tmp_path, {"tensorflow/__init__.py": b"raise ImportError('a stand-in')"})
    monkeypatch.delenv("EPATH_USE_TF")
    run(
        WITH_TENSORFLOW,
        bucket,
        PYTHONPATH=f"{tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}",
        JAX_COMPILATION_CACHE_DIR=f"{bucket}/compiled",
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )
    assert buckets.names_in(buckets.locate(f"{bucket}/compiled"))
