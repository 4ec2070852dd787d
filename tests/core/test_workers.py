import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jobs
import numpy as np
import pandas as pd
import pytest
from joblib.externals import loky
from joblib.externals.loky.backend.process import LokyProcess
from support import heart

import jaxfill
from jaxfill.core import threads, workers
from jaxfill.engine.fill import apply, chunks


@pytest.fixture
def submitted(monkeypatch):
    """The futures of the workers' tasks."""
    futures, submit = [], loky.ProcessPoolExecutor.submit

    def noted(pool, *task):
        futures.append(submit(pool, *task))
        if task[0] is workers._hash_of_output:
            futures[-1].exception()  # so that it is ready, however slow the machine
        return futures[-1]

    monkeypatch.setattr(loky.ProcessPoolExecutor, "submit", noted)
    return futures


@pytest.fixture
def started(submitted, monkeypatch, tmp_path):
    """The workers, none of which may outlive the test or leave a file."""
    found, start = [], LokyProcess.start
    monkeypatch.setattr(LokyProcess, "start", lambda self: found.append(self) or start(self))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield found
    assert not any(worker.is_alive() for worker in found), "a worker is still running"
    assert not list(tmp_path.iterdir())


def makers(fault=None, items=range(12), n_jobs=2):
    with threads.limited(n_jobs):
        outcomes = list(workers.in_order(partial(jobs.square, os.getpid(), fault), items))
    assert [values.mean() for values, _ in outcomes] == [item**2 for item in items]
    return {maker for _, maker in outcomes} - {os.getpid()}


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_each_job_after_the_first_is_a_process_that_may_print(n_jobs, started):
    others = makers("prints", n_jobs=n_jobs)
    assert len(started) == n_jobs - 1
    assert others <= {worker.pid for worker in started} and bool(others) == bool(started)


@pytest.mark.parametrize("fault", ["other code", "dies", "raises"])
def test_a_faulty_worker_changes_nothing(fault, started):
    assert not makers(fault)
    assert started


def test_a_worker_that_is_killed_as_it_answers_loses_nothing(started):
    makers("dies as it answers")
    assert started[0].exitcode == 9


def test_without_a_temporary_folder_the_work_is_done_here(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", __file__)
    assert not makers()


def test_an_error_is_raised_here(started):
    with pytest.raises(ValueError, match="a negative item"):
        makers(items=[0, -1, 2, 3])


@pytest.mark.parametrize("executable", [None, "/opt/matlab", "/nowhere/python"])
def test_without_a_python_to_start_the_work_is_done_here(executable, monkeypatch):
    monkeypatch.setattr(sys, "executable", executable)
    assert not makers()


def test_few_items_are_read_ahead(started):
    items = itertools.count()
    with threads.limited(2):
        outcomes = workers.in_order(partial(jobs.square, os.getpid(), None), items)
        assert len(list(itertools.islice(outcomes, 20))) == 20
        outcomes.close()
    assert next(items) <= 26


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("ending", ["os.kill(os.getpid(), 9)", "os.killpg(0, 2)"])
def test_a_script_runs_once_and_its_worker_ends_when_it_is_killed_or_interrupted(tmp_path, ending):
    (tmp_path / "script.py").write_text(
        "import functools, itertools, os, signal, jobs\n"
        "from jaxfill.core import threads, workers\n"
        "signal.signal(2, signal.default_int_handler)\n"
        "open('runs', 'a').write('.')\n"
        "work = functools.partial(jobs.square, os.getpid(), None)\n"
        "with threads.limited(2):\n"
        "    for _, maker in workers.in_order(work, itertools.islice(itertools.count(), 5000)):\n"
        "        if maker != os.getpid():\n"
        "            print(maker, flush=True)\n"
        f"            {ending}\n"
    )
    environment = os.environ | {
        "PYTHONPATH": str(Path(jobs.__file__).parent),
        "TMPDIR": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        start_new_session=True,
    )
    assert done.returncode == -(signal.SIGINT if "killpg" in ending else signal.SIGKILL)
    assert done.stderr.count(b"Traceback") == ("killpg" in ending)
    assert (tmp_path / "runs").read_text() == "."

    def is_running():
        try:
            return "zombie" not in Path(f"/proc/{int(done.stdout)}/status").read_text()
        except OSError:
            return False

    for _ in range(600):
        time.sleep(0.1 * is_running())
    assert not is_running() and not list(tmp_path.glob("jaxfill-*"))


@pytest.fixture
def long_ecg(monkeypatch):
    """Simulated, and long by a lowered standard."""
    monkeypatch.setattr(chunks, "_SAMPLES_FOR_WORKERS", 1)
    monkeypatch.setattr(chunks, "_CHUNKS_FOR_WORKERS", 4)
    ecg = heart("ecg", 800, 100)[0]
    for start in range(5000, len(ecg), 20_000):
        ecg[start : start + 200] = np.nan
    return ecg


@pytest.mark.slow
def test_workers_give_the_same_repair_and_the_same_beats(long_ecg, started, submitted):
    one, two = (jaxfill.repair(long_ecg, 100, kind="ecg", n_jobs=n_jobs) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.data, two.data)
    np.testing.assert_array_equal(one.std, two.std)
    pd.testing.assert_frame_equal(one.beats, two.beats)
    # Each pool answers with its trial's hash and then with files. The last one lists the beats.
    answers = [isinstance(future.result(), Path) for future in submitted]
    assert len(started) > 1
    assert [is_file for is_file, _ in itertools.groupby(answers)] == [False, True] * len(started)


@pytest.mark.slow
def test_a_kept_traceback_keeps_no_worker(long_ecg, started, monkeypatch):
    def record(model, group, start, *_):
        if start > 10_000:
            raise KeyboardInterrupt

    monkeypatch.setattr(apply, "_record", record)
    with pytest.raises(KeyboardInterrupt) as kept:
        jaxfill.repair(long_ecg, 100, kind="ecg", n_jobs=2)
    assert kept.tb and not started[-1].is_alive()
