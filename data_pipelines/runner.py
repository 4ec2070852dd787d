"""Running jobs one after the other, or on Apache Beam."""

import contextlib
import importlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rich.console import Console
from rich.progress import track

from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import remote
from jaxfill.io import buckets

_OUR_ERROR = re.compile(r"^jaxfill\.[\w.]+: (.*?)(?: \[while running .*)?$", re.MULTILINE)


def check(beam_options: Sequence[str] | None, folder: object) -> None:
    """Refuses what cannot run, before any work is planned or paid for."""
    if beam_options is None or "dataflow" not in _runner(_parsed(beam_options)):
        return
    try:
        # Beam itself imports this only as it submits a job.
        importlib.import_module("apache_beam.runners.dataflow.internal.apiclient")
    except ImportError:
        raise InputError(
            "Dataflow needs apache-beam[gcp]. In jaxfill's folder, run: pip install '.[dataflow]'"
        ) from None
    if not buckets.is_remote(folder):
        raise InputError(f"Dataflow's workers cannot write to {folder}. Give a gs:// data_dir.")


def run(
    title: str,
    work: Callable[..., None],
    jobs: Sequence[Any],
    folders: Sequence[str],
    beam_options: Sequence[str] | None,
    is_throttled: bool = False,
) -> None:
    """Calls `work(job, *folders)`. Folders are text, since a worker sets up its own client.

    Throttled jobs share `remote.THROTTLED`, however many workers there are.
    """
    if beam_options is None:
        for job in track(jobs, title, console=Console(stderr=True), transient=True):
            work(job, *folders)
    elif jobs and is_throttled:
        # Workers cannot ask each other, so each lane of jobs gets its part of the connections.
        most = remote.THROTTLED.most
        count = min(_local_workers(_parsed(beam_options)) or most, most, len(jobs))
        lanes = [(jobs[i::count], len(range(i, most, count))) for i in range(count)]
        remote.THROTTLED.close_idle()
        _on_beam(_run_lane, lanes, [work, *folders], beam_options)
    elif jobs:
        _on_beam(work, jobs, folders, beam_options)


def _run_lane(lane: tuple[Sequence[Any], int], work: Callable[..., None], *folders: str) -> None:
    jobs, connections = lane
    with remote.THROTTLED.share(connections):
        for job in jobs:
            work(job, *folders)


def _on_beam(
    work: Callable[..., None],
    jobs: Sequence[Any],
    arguments: Sequence[Any],
    beam_options: Sequence[str],
) -> None:
    import apache_beam as beam

    options = _parsed(beam_options)
    with _starting():
        pipeline = beam.Pipeline(options=options)
    _ = pipeline | beam.Create(jobs) | beam.Map(work, *arguments)
    try:
        pipeline.run().wait_until_finish()
    except Exception as error:  # Dataflow's and its clients' errors have no narrower base
        # Of a worker's error, only the printed traceback comes back.
        if messages := _OUR_ERROR.findall(str(error)):
            raise InputError(messages[-1]) from error
        if _local_workers(options):
            raise
        raise InputError(
            f"The Beam job failed: {_line(error)}. Check --beam, your credentials, and that the "
            "workers have jaxfill. Then run the same command again: it keeps the files that it "
            "has finished."
        ) from error


def _parsed(beam_options: Sequence[str]) -> Any:
    from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions

    # Beam's default local runner would download a binary. A later --runner overrules this.
    with _starting():
        return PipelineOptions(["--runner=FnApiRunner", *beam_options]).view_as(DirectOptions)


@contextlib.contextmanager
def _starting() -> Iterator[None]:
    try:
        yield
    except SystemExit:  # argparse has printed the cause
        raise InputError("Beam cannot read its options. Check --beam.") from None
    except (ValueError, ImportError, AttributeError) as error:
        raise InputError(f"Beam cannot start: {_line(error)}. Check --beam.") from error


def _runner(options: Any) -> str:
    from apache_beam.options.pipeline_options import StandardOptions

    return str(options.view_as(StandardOptions).runner).lower()


def _local_workers(options: Any) -> int:
    """Zero on a cluster."""
    if not re.search(r"(fnapi|direct)(runner)?$", _runner(options)):
        return 0
    if options.direct_running_mode == "in_memory":
        return 1
    return options.direct_num_workers or os.cpu_count() or 1


def _line(error: Exception) -> str:
    """Its first line and its last, between which a worker's traceback may lie."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return " ".join(lines if len(lines) < 8 else [lines[0], lines[-1]]).rstrip(".")
