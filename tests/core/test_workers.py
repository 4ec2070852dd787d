import itertools
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jobs
import numpy as np
import pandas as pd
import pytest
from support import heart

import jaxfill
from jaxfill.core import threads, workers
from jaxfill.engine.fill import apply, chunks


@pytest.fixture
def started(monkeypatch):
    """The workers. Each has ended its trial before any work is shared, however slow the machine."""
    found, shared = [], workers._shared

    def when_ready(function, items, own, expected):
        found.extend(own)
        for worker in own:
            worker._trial.exception()
        return shared(function, items, own, expected)

    monkeypatch.setattr(workers, "_shared", when_ready)
    yield found
    assert all(worker._process.poll() is not None for worker in found), "a worker is still running"


def makers(fault=None, items=range(12), n_jobs=2):
    with threads.limited(n_jobs):
        outcomes = list(workers.in_order(partial(jobs.square, os.getpid(), fault), items))
    assert [values.mean() for values, _ in outcomes] == [item**2 for item in items]
    return {maker for _, maker in outcomes} - {os.getpid()}


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_each_job_after_the_first_is_a_process(n_jobs, started):
    assert len(makers(n_jobs=n_jobs)) == len(started) == n_jobs - 1


def test_a_worker_may_print(started):
    assert makers("prints")


@pytest.mark.parametrize("fault", ["other code", "dies", "raises"])
def test_a_faulty_worker_changes_nothing(fault, started):
    assert not makers(fault)
    assert started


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
def test_a_script_runs_once_and_its_worker_ends_when_it_is_killed(tmp_path):
    (tmp_path / "script.py").write_text(
        "import functools, itertools, os, jobs\n"
        "from jaxfill.core import threads, workers\n"
        "open('runs', 'a').write('.')\n"
        "work = functools.partial(jobs.square, os.getpid(), None)\n"
        "with threads.limited(2):\n"
        "    for _, maker in workers.in_order(work, itertools.islice(itertools.count(), 5000)):\n"
        "        if maker != os.getpid():\n"
        "            print(maker, flush=True)\n"
        "            os.kill(os.getpid(), 9)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(jobs.__file__).parent)}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == -signal.SIGKILL
    assert (tmp_path / "runs").read_text() == "."

    def is_running():
        try:
            return "zombie" not in Path(f"/proc/{int(done.stdout)}/status").read_text()
        except OSError:
            return False

    for _ in range(600):
        time.sleep(0.1 * is_running())
    assert not is_running()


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
def test_workers_give_the_same_repair_and_the_same_beats(long_ecg, started, monkeypatch):
    answered, ask = [], workers._Worker._ask

    def counted(worker, item):
        answered.append(ask(worker, item))
        return answered[-1]

    monkeypatch.setattr(workers._Worker, "_ask", counted)
    one, two = (jaxfill.repair(long_ecg, 100, kind="ecg", n_jobs=n_jobs) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.data, two.data)
    np.testing.assert_array_equal(one.std, two.std)
    pd.testing.assert_frame_equal(one.beats, two.beats)
    assert {type(each) for each in answered} == {int, list, np.ndarray}  # trials, fills and beats


@pytest.mark.slow
def test_a_kept_traceback_keeps_no_worker(long_ecg, started, monkeypatch):
    def record(model, group, plan, start, *_):
        if start > 10_000:
            raise KeyboardInterrupt

    monkeypatch.setattr(apply, "_record", record)
    with pytest.raises(KeyboardInterrupt) as kept:
        jaxfill.repair(long_ecg, 100, kind="ecg", n_jobs=2)
    assert kept.tb and started[-1]._process.poll() is not None
