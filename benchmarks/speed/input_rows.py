"""The rows on the trainer's input: how fast it serves batches once it has seen each window.

python benchmarks/speed/input_rows.py DATA_FOLDER
"""

import contextlib
import itertools
import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import JAXFILL, Bench, Row, Run, serve

_WINDOWS = 10_000  # for which a time is given
_DELAY = 0.03  # seconds for each request
_SECONDS = 3.0  # that are timed
# By config: the builder, and the folder of its recordings.
_SETS = {"m_cnnae": ("recordings", "eegmmidb"), "bdc": ("ptbxl", "ptbxl")}


def batches(bench: Bench) -> Iterator[Row]:
    """The peer only reads the same windows, from the disk, through TFDS's own data source."""
    for config, data in _prepared(bench):
        peer = _measured(bench, "tfds_source", data)
        for place in ("disk", "bucket"):
            ours = _measured(bench, f"from_{place}", config, data)
            rate = _WINDOWS / ours.seconds
            quality = f"{rate:,.0f} a second; the first batch after {ours.facts['first']:.1f} s"
            work = f"10,000 windows for `{config}`, from a {place}"
            yield Row(work, "TFDS", ours, peer, quality)


def main(data: str) -> None:
    """Also what the rows leave out: the first epoch, and a set that is not kept in memory."""
    if absent := [folder for _, folder in _SETS.values() if not Path(data, folder).is_dir()]:
        sys.exit(f"{data} has no folder {absent[0]}. docs/speed.md says which are needed.")
    print(
        "| Config | Source | Kept in memory | First batch | First epoch | Validation | "
        "Windows a second | For each CPU second | Peak MB |\n" + "|---" * 9 + "|"
    )
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(data).resolve(), Path(scratch), sys.executable)
        for config, folder in _prepared(bench):
            for kept, place in itertools.product(("yes", "no"), ("disk", "bucket")):
                run = _measured(bench, f"from_{place}", config, folder, kept)
                waits = (f"{run.facts[name]:.2f} s" for name in ("first", "epoch", "validation"))
                figures = _WINDOWS / run.seconds, run.facts["cpu_rate"], run.megabytes
                cells = f"`{config}`", place, kept, *waits, *(f"{x:,.0f}" for x in figures)
                print(f"| {' | '.join(cells)} |", flush=True)


def _prepared(bench: Bench) -> Iterator[tuple[str, Path]]:
    for config, (builder, source) in _SETS.items():
        data = bench.scratch / f"input-{config}"
        flags = "--source", bench.data / source, "--data_dir", data
        bench.process(*JAXFILL, "prepare", builder, *flags)
        yield config, data


def _measured(bench: Bench, *arguments: object) -> Run:
    return bench._worker(sys.executable, Path(__file__).name, *arguments)


def from_disk(name: str, data: str, kept: str = "yes") -> dict[str, float]:
    from jaxfill.configs import loading
    from jaxfill.training import batches, budget
    from jaxfill.training.held import SAMPLE_BYTES
    from jaxfill.training.selection import select

    config, share = loading.load(name, [f"--config.data.path={data}"]), batches.Share(0, 1)
    selection = select(config)
    counts, layout = list(map(len, selection.ranges("train").values())), selection.layout
    if kept == "no":
        size = SAMPLE_BYTES * sum(counts) * min(layout.counts) * layout.window
        os.environ[budget.MEMORY_MB] = f"{size / 4e6:f}"
    began = time.perf_counter()
    with contextlib.closing(batches.training(selection, config, 0, share)) as stream:
        next(stream)
        first = time.perf_counter() - began
        for _ in range(len(counts) * max(counts) // config.batch_size):
            next(stream)
        epoch = time.perf_counter() - began
        facts = _rate(len(batch.signal) for batch in stream)
    began = time.perf_counter()
    list(batches.validation(selection, config, share))
    return facts | {"first": first, "epoch": epoch, "validation": time.perf_counter() - began}


def from_bucket(name: str, data: str, kept: str = "yes") -> dict[str, float]:
    """S3 on loopback. The server runs in this process, so its work counts against us."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    from jaxfill.io import bucket_clients, buckets

    application = DomainDispatcherApplication(create_backend_app)

    def delayed(*request: Any) -> Any:
        time.sleep(_DELAY)
        return application(*request)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, delayed, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory() as copies:
        for variable in [each for each in os.environ if each.startswith("AWS_")]:
            del os.environ[variable]
        os.environ.update(
            AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.server_port}",
            AWS_ACCESS_KEY_ID="made-up",
            AWS_SECRET_ACCESS_KEY="made-up",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_EC2_METADATA_DISABLED="true",
            no_proxy="127.0.0.1",
            JAXFILL_SHARD_DIR=copies,
        )
        bucket_clients.client("s3").mkdir("lab")
        buckets.copy_files(Path(data), buckets.locate("s3://lab"), buckets.files_in(Path(data)))
        return from_disk(name, "s3://lab", kept)


def tfds_source(data: str) -> dict[str, float]:
    import tensorflow_datasets as tfds

    from jaxfill.data_pipelines import examples, prepared

    with examples.without_cloud():
        builder = tfds.builder_from_directory(str(next(prepared.find(Path(data)))))
        source = builder.as_data_source("train")
    indices = itertools.cycle(np.random.default_rng(0).permutation(len(source)).tolist())
    return _rate(1 for _ in map(source.__getitem__, indices))


def _rate(counts: Iterator[int]) -> dict[str, float]:
    """Each item is so many windows. `seconds` is the time for `_WINDOWS` of them."""
    began, cpu, windows = time.perf_counter(), time.process_time(), 0
    while (seconds := time.perf_counter() - began) < _SECONDS:
        windows += next(counts)
    return {
        "seconds": seconds * _WINDOWS / windows,
        "cpu_rate": windows / (time.process_time() - cpu),
    }


if __name__ == "__main__":
    if len(sys.argv) > 2:
        serve(globals())
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
