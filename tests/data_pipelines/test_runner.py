"""Beam's failures, and the connections of all its workers."""

import sys
import threading
import time
import types

import numpy as np
import pytest
import servers
from apache_beam.runners.dataflow.dataflow_runner import DataflowRuntimeException
from apache_beam.runners.runner import PipelineRunner
from support import write_wfdb

from jaxfill import InputError, cli
from jaxfill.data_pipelines import builder_class, mimic, remote, runner

CLIENT = "apache_beam.runners.dataflow.internal.apiclient"


@pytest.mark.parametrize(
    ("client", "words"), [(None, "pip install '.[dataflow]'"), (types.ModuleType("a"), "gs://")]
)
def test_dataflow_is_refused_at_once_without_its_extra_or_a_bucket(
    tmp_path, monkeypatch, capsys, client, words
):
    monkeypatch.setitem(sys.modules, CLIENT, client)
    monkeypatch.delattr(runner, "run")
    places = [f"--source={tmp_path}/unread", f"--data_dir={tmp_path}"]
    assert cli.main(["prepare", "mimic", *places, "--beam=--runner=DataflowRunner"]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--runner=Nowhere", "Unexpected pipeline runner"),
        ("--runner=no.such.Runner", "No module named"),
        ("--direct_num_workers=many", "cannot read its options"),
        ("--num_workers=many", "cannot read its options"),
    ],
)
def test_wrong_options_are_refused(option, words):
    with pytest.raises(InputError, match=words):
        runner.run("", print, [1], [], [option])


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("jaxfill.data_pipelines.remote.Denied: No entry. [while running 'Map']", r"^No entry\.$"),
        ("ModuleNotFoundError: No module named 'jaxfill'", "FAILED.*No module.*same command"),
    ],
)
def test_a_failed_dataflow_job_is_explained(monkeypatch, last, message):
    class Result:
        def wait_until_finish(self):
            trace = "Traceback (most recent call last):\n" + '  File "a.py", line 1\n' * 20 + last
            text = f"Dataflow pipeline failed. State: FAILED, Error:\n{trace}"
            raise DataflowRuntimeException(text, self)

    class Failing(PipelineRunner):
        def run_pipeline(self, pipeline, options):
            return Result()

    monkeypatch.setitem(sys.modules, "cluster", types.SimpleNamespace(Failing=Failing))
    with pytest.raises(InputError, match=message):
        runner.run("", print, [1], [], ["--runner=cluster.Failing"])


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ([], [12]),
        (["--direct_num_workers=5", "--direct_running_mode=multi_processing"], [3, 3, 2, 2, 2]),
        (["--direct_num_workers=64", "--direct_running_mode=multi_processing"], [1] * 12),
        (["--runner=FlinkRunner"], [1] * 12),
    ],
)
def test_workers_divide_the_connections(monkeypatch, options, shares):
    lanes = []
    monkeypatch.setattr(runner, "_on_beam", lambda work, jobs, *_: lanes.extend(jobs))
    runner.run("", print, range(100), [], options, is_throttled=True)
    assert [share for _, share in lanes] == shares
    assert sorted(job for jobs, _ in lanes for job in jobs) == list(range(100))


@pytest.mark.parametrize(
    "mode", [None, "multi_threading", pytest.param("multi_processing", marks=pytest.mark.slow)]
)
def test_a_whole_run_keeps_to_twelve_connections(tmp_path, monkeypatch, mode):
    (tmp_path / "source").mkdir()
    names = [f"r{number}" for number in range(4 * mimic._ENTRIES_PER_TASK)]
    for name in names:
        write_wfdb(tmp_path / "source", name, {"II": np.arange(9.0)}, 125)
    (tmp_path / "source/RECORDS").write_text("\n".join(names))
    connections, lock = set(), threading.Lock()

    def note(request):
        """Counts all that ever fetch a header. The pause makes a client want many."""
        if request.path.endswith(".hea"):
            with lock:
                connections.add(request.client_address)
            time.sleep(0.05)

    options = mode and ["--direct_num_workers=2", f"--direct_running_mode={mode}"]
    with servers.serving(tmp_path / "source") as server:
        server.fails_every, server.refusal = 10**9, note
        builder = builder_class("mimic")(
            source=f"{server.url}/files", data_dir=tmp_path, beam_options=options
        )
        with pytest.raises(InputError, match="Rejected 64 signals shorter"):
            builder.download_and_prepare()
    assert 1 < len(connections) <= remote.THROTTLED.most == 12
