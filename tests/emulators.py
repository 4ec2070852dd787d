"""Buckets on loopback: gcp-storage-emulator for gs://, and moto for s3://.

The fixture `bucket` gives the address of an empty folder in each in turn. While a test uses it,
this process and those that it starts are refused any other host, and an attempt fails the test.
Copies of shards go to a folder of the test's own.
"""

import contextlib
import importlib
import os
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

BUCKET = "lab"
OFFLINE = Path(__file__).parent / "offline"


def serve():
    """Prints the two ports, and serves until its input is closed."""
    import logging
    import urllib.request

    from gcp_storage_emulator.server import create_server
    from moto.server import ThreadedMotoServer

    logging.disable()
    amazon = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    amazon.start()
    port = amazon.get_host_and_port()[1]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"http://127.0.0.1:{port}/{BUCKET}", method="PUT"))
    google = create_server("127.0.0.1", 0, in_memory=True, default_bucket=BUCKET)
    google.start()
    print(google._api._httpd.server_port, port, flush=True)
    sys.stdin.read()
    os._exit(0)


@pytest.fixture(scope="session")
def emulators():
    """The variables that lead a client to them."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], **pipes) as server:
        google, amazon = server.stdout.readline().split()
        yield {
            "STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{google}",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{amazon}",
            "AWS_ACCESS_KEY_ID": "made-up",
            "AWS_SECRET_ACCESS_KEY": "made-up",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "127.0.0.1",
        }


@contextlib.contextmanager
def on_loopback(variables, notes):
    guard = importlib.import_module("offline.sitecustomize")
    path = os.pathsep.join(filter(None, [str(OFFLINE), os.getenv("PYTHONPATH")]))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (variables | {guard.NOTES: str(notes), "PYTHONPATH": path}).items():
            patch.setenv(name, value)
        yield
    assert not notes.exists(), f"a client tried {notes.read_text().split()}"


@pytest.fixture(params=["gs", "s3"])
def bucket(request, emulators, tmp_path_factory):
    own = tmp_path_factory.mktemp("bucket")
    with on_loopback(emulators | {"JAXFILL_SHARD_DIR": str(own)}, own / "strays"):
        yield f"{request.param}://{BUCKET}/{uuid.uuid4().hex}"


if __name__ == "__main__":
    serve()
