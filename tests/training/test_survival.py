"""Runs in buckets, and runs that are told to stop in the ways that a cluster has."""

import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import time
import types
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from s3fs.utils import FileExpired
from support import metrics, tiny_config

import jaxfill
from jaxfill import InputError, cli
from jaxfill.configs import loading
from jaxfill.data_pipelines.simulated import simulated_corpus
from jaxfill.io import buckets, exported
from jaxfill.training import batches, flops, halt, loop, machine, mirror, pace
from jaxfill.training.experiment import Experiment

ENDLESS = "--config.steps=1000000"


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """A model that compiles in a moment."""
    path = tmp_path_factory.mktemp("config") / "mixing.py"
    path.write_text(
        """
from flax import nnx
import jaxfill
from jaxfill.configs import base

class Mixing(nnx.Module):
    def __init__(self, channels, *, rngs):
        self.norm = nnx.BatchNorm(channels, rngs=rngs)
        self.mix = nnx.Linear(channels, channels, rngs=rngs)

    def __call__(self, signal, missing):
        return self.mix(self.norm(signal.mT)).mT

def get_config():
    config = base.defaults(jaxfill.Recipe(Mixing))
    config.steps, config.log_every, config.validation_windows = 30, 1, 16
    config.data.simulated, config.data.window = 1, 16
    return config
"""
    )
    return str(path)


def train(config, workdir, *flags):
    return cli.main(["train", f"--config={config}", f"--workdir={workdir}", *flags])


@pytest.fixture
def start(config):
    started = []

    def begin(workdir, *flags, before=(), **environment):
        command = [*before, Path(__file__).parents[2] / "launch/train.sh", config, str(workdir)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        environment = {**os.environ, "JAXFILL_PYTHON": sys.executable, **environment}
        started.append(
            subprocess.Popen([*command, *flags], env=environment, start_new_session=True, **options)
        )
        return started[-1]

    yield begin
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stdout.close()


def wait_for(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.05)


def logged(workdir, key="loss"):
    with buckets.local_copy(buckets.locate(workdir), ["metrics.jsonl"]) as copy:
        return metrics(copy, key)


def has_trained(workdir, steps=2):
    path = workdir / "metrics.jsonl"
    return lambda: path.exists() and path.read_text().count("\n") >= steps


def saved(workdir):
    return sorted(map(int, buckets.names_in(buckets.locate(workdir) / "checkpoints")))


@pytest.fixture(scope="module")
def unbroken(config, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    assert train(config, workdir) == 0
    return workdir


@pytest.mark.slow
def test_a_run_in_a_bucket_is_watched_killed_resumed_and_exported(
    bucket, config, start, unbroken, eeg, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    place, cache = buckets.locate(f"{bucket}/run"), f"{bucket}/compiled"
    flags = "--config.checkpoint_every=10", ENDLESS
    process = start(place, *flags, JAX_COMPILATION_CACHE_DIR=cache)
    wait_for(process, lambda: max(saved(place), default=0) >= 20)
    process.kill()
    process.wait()
    assert list(logged(place))[:10] == list(range(1, 11))
    assert buckets.names_in(buckets.locate(cache))
    # A checkpoint that lacks its last file is none.
    end = saved(place)[-1] + 20
    (place / f"checkpoints/{end + 1}/progress/metadata").write_text("{")
    assert train(config, place, f"--config.steps={end}") == 0
    starts = [
        json.loads(line)["step"] for line in (place / "starts.jsonl").read_text().splitlines()
    ]
    assert starts[0] == 0 < starts[1]
    assert list(logged(place)) == list(range(1, end + 1))
    assert metrics(unbroken).items() < logged(place).items()
    assert saved(place) == [end]
    events = buckets.files_in(place / "tensorboard")
    assert b"validation_loss" in (place / "tensorboard" / events[-1]).read_bytes()

    export = ["export", f"--workdir={place}", f"--out={bucket}/model"]
    assert [cli.main(export), cli.main(export), cli.main([*export, "--overwrite"])] == [0, 2, 0]
    assert exported.read(f"{bucket}/model").step == end
    options = {"ch_names": eeg.ch_names, "bads": ["Cz"], "method": f"{bucket}/model"}
    assert np.isfinite(jaxfill.repair(eeg.data, eeg.sfreq, **options).data).all()
    assert train(config, "next", f"--config.init_from={bucket}/model", "--config.steps=1") == 0
    assert [path.name for path in tmp_path.iterdir()] == ["next"]


def test_metrics_reach_a_bucket_between_checkpoints(bucket, monkeypatch):
    monkeypatch.setattr(mirror, "_PAUSE_SECONDS", 0.01)
    place = buckets.locate(bucket)
    copy = mirror.Mirror(place, [], lambda: None)

    def mirrored():
        # The file is not there at first, and S3 refuses a read during which it is replaced.
        with contextlib.suppress(FileNotFoundError, FileExpired):
            return (place / "log").read_text()

    for text in ("a\n", "a\nb\n"):
        (copy.folder / "log").write_text(text)
        while mirrored() != text:
            assert copy._thread.is_alive()
            time.sleep(0.02)
    copy.close()


def test_a_later_run_takes_a_bucket_s_workdir_over(bucket, config, monkeypatch, capsys):
    place, validate = buckets.locate(bucket), loop._validate

    def overtaken(*arguments, **options):
        (place / ".lock").write_text("another")
        return validate(*arguments, **options)

    monkeypatch.setattr(loop, "_validate", overtaken)
    assert train(config, bucket, ENDLESS, "--config.validate_every=3") == 2
    assert "Another run has since started" in capsys.readouterr().err
    assert saved(place) == []


def test_a_bucket_that_fails_ends_the_run_with_a_code_to_retry(bucket, config, monkeypatch, capsys):
    def fail(*_):
        raise ConnectionError("it is down")

    monkeypatch.setattr(buckets, "_written", fail)
    assert train(config, bucket, ENDLESS, "--config.checkpoint_every=2") == 75
    assert "it is down" in capsys.readouterr().err


@pytest.mark.slow
def test_sighup_to_the_whole_job_saves_and_grain_s_workers_change_nothing(
    start, unbroken, tmp_path
):
    # Under `nohup` the job would inherit that SIGHUP is ignored, and would rightly keep to that.
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    process = start(tmp_path, ENDLESS, "--config.data.workers=2")
    signal.signal(signal.SIGHUP, before)
    wait_for(process, has_trained(tmp_path, 30))
    os.killpg(process.pid, signal.SIGHUP)
    # The pipe ends only when the workers have, too.
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 143, output
    assert f"Saved at step {saved(tmp_path)[-1]}." in output
    assert metrics(unbroken).items() <= metrics(tmp_path).items()


@pytest.mark.slow
def test_two_processes_save_by_time_and_on_a_closed_pipe_and_resume(start, unbroken, tmp_path):
    never = [f"--config.{key}_every=1000000" for key in ("validate", "checkpoint")]
    flags = *never, "--config.shard_parameters", "--config.checkpoint_minutes=0.005"
    process = start(tmp_path, ENDLESS, *flags, JAXFILL_PROCESSES="2")
    wait_for(process, lambda: any(tmp_path.glob("checkpoints/*/_CHECKPOINT_METADATA")))
    process.stdout.close()
    assert process.wait(120) == 143
    last = saved(tmp_path)[-1]
    assert last == max(metrics(tmp_path))
    process = start(tmp_path, f"--config.steps={max(last + 2, 30)}", *flags, JAXFILL_PROCESSES="2")
    assert f"Resuming after step {last}." in process.communicate(timeout=120)[0]
    # BatchNorm has seen the whole batch, or these would differ.
    found = {step: loss for step, loss in metrics(tmp_path).items() if step <= 30}
    assert found == pytest.approx(metrics(unbroken), rel=1e-4)


@pytest.mark.slow
def test_what_the_leading_process_refuses_ends_the_other_too(start, unbroken):
    process = start(unbroken, "--config.seed=1", JAXFILL_PROCESSES="2")
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 2
    assert "seed was 0, not 1" in output
    assert "Another process of this run has failed" in output


def test_under_nohup_a_hangup_is_ignored():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with halt.on_signals() as stop:
            signal.raise_signal(signal.SIGHUP)
            assert not stop.is_set()
            signal.raise_signal(signal.SIGTERM)
            assert stop.is_set()
    finally:
        signal.signal(signal.SIGHUP, before)


def test_a_signal_saves_at_once_also_in_a_validation(config, tmp_path, monkeypatch):
    validate, given = loop._validate, []

    def interrupting(held_out):
        for batch in held_out:
            given.append(signal.raise_signal(signal.SIGTERM))
            yield batch

    def interrupted(run, weights, held_out, may_stop):
        return validate(run, weights, interrupting(held_out), may_stop)

    monkeypatch.setattr(loop, "_validate", interrupted)
    assert (
        train(config, tmp_path, "--config.validate_every=4", "--config.validation_windows=64")
        == 143
    )
    assert (saved(tmp_path), len(given)) == ([4], 1)


def test_the_last_few_checkpoints_are_kept(config, tmp_path):
    flags = "--config.steps=10", "--config.checkpoint_every=2", "--config.keep_checkpoints=3"
    assert train(config, tmp_path, *flags) == 0
    assert saved(tmp_path) == [6, 8, 10]


def test_the_host_waits_only_for_the_step_before_and_reads_only_what_it_logs(
    config, tmp_path, monkeypatch
):
    events, count = [], itertools.count(1)
    experiment = Experiment(loading.load(config, ["--config.steps=8", "--config.log_every=4"]))
    step = experiment.steps.train

    def numbered(*arguments):
        state, terms = step(*arguments)
        events.append(("start", number := next(count)))
        return state, terms | {"number": number}

    def noting(what, function):
        def noted(tree):
            if isinstance(tree, dict) and "number" in tree:
                events.append((what, tree["number"]))
            return function(tree)

        return noted

    experiment.steps.train = numbered
    monkeypatch.setattr(loop, "Experiment", lambda _: experiment)
    monkeypatch.setattr(jax, "block_until_ready", noting("wait", jax.block_until_ready))
    monkeypatch.setattr(jax, "device_get", noting("read", jax.device_get))
    loop.train(experiment.config, tmp_path)
    assert [number for what, number in events if what == "read"] == [4, 8]
    for number in range(1, 8):
        assert events.index(("start", number + 1)) < events.index(("wait", number))


def test_a_run_says_what_it_has_and_how_fast_it_goes(config, tmp_path, capsys, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: NVIDIA H100 (UUID: GPU-1)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))  # and so no git
    monkeypatch.setenv("JAXFILL_COMMIT", "abc123")
    assert train(config, tmp_path / "run", "--config.steps=12", "--profile") == 0
    said = capsys.readouterr().err
    parameters = 32 * 32 + 3 * 32  # BatchNorm's statistics are none
    for words in ("1 x cpu", "data=1", f"{parameters:,} parameters", "commit abc123", "has a GPU"):
        assert words in said
    assert json.loads((tmp_path / "run/starts.jsonl").read_text())["parameters"] == parameters
    assert min(metrics(tmp_path / "run", "samples_per_second").values()) > 0
    for key in ("model_flops_per_second", "peak_memory_bytes"):
        assert min(metrics(tmp_path / "run", key).values()) > 1e3
    assert list(metrics(tmp_path / "run", "input_wait_seconds")) == list(range(1, 13))
    assert list(tmp_path.glob("run/tensorboard/plugins/profile/*/*.xplane.pb"))


def test_validation_reads_its_windows_once_and_its_pauses_count(config, tmp_path, monkeypatch):
    clock, validation, validate, reads = [0.0], batches.validation, loop._validate, []

    def slow(*arguments, **options):
        clock[0] += 8.0
        return validate(*arguments, **options)

    monkeypatch.setattr(pace, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(flops, "peak", lambda _: 1e6)
    monkeypatch.setattr(batches, "validation", lambda *x: reads.append(x) or validation(*x))
    monkeypatch.setattr(loop, "_validate", slow)
    flags = "--config.steps=8", "--config.validate_every=4", "--config.log_every=4"
    assert train(config, tmp_path, *flags) == 0
    assert len(reads) == 1
    assert metrics(tmp_path, "samples_per_second") == {4: 4 * 16 / 8, 8: 4 * 16 / 8}
    step = 3 * 16 * 2 * 16 * 32 * 32  # 16 windows of 16 samples, through one square matrix
    assert metrics(tmp_path, "model_flops_per_second")[8] == 4 * step / 8
    assert metrics(tmp_path, "peak_flops_share")[8] == pytest.approx(4 * step / 8 / 1e6)


@pytest.mark.parametrize(
    ("device", "maker", "warns"),
    [("accel0", "", True), ("vfio/0", "0x1ae0", True), ("vfio/0", "0x8086", False)],
)
def test_an_idle_tpu_of_any_generation_draws_a_warning(device, maker, warns, tmp_path, monkeypatch):
    for name, text in {"vfio/vfio": "", device: "", "0000:00:04.0/vendor": maker + "\n"}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_DEVICES", tmp_path)
    monkeypatch.setattr(machine, "_VFIO_DRIVER", tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert ("has a TPU" in machine.idle_accelerator()) == warns


def test_a_crash_does_not_exit_as_divergence_does(config, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(loop, "_run", lambda *_: 1 / 0)
    assert train(config, tmp_path) == 70
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_a_process_without_progress_ends_with_a_code_of_its_own():
    script = """
import signal, threading, time
from jaxfill.training import watchdog
signal.signal(signal.SIGTERM, signal.SIG_IGN)
with watchdog.watching(0.01) as report_progress:
    for _ in range(30):
        time.sleep(0.03)
        report_progress()
    print("has worked", flush=True)
    threading.Event().wait()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (124, "has worked\n")
    assert "no progress for 0.01 minutes" in ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("bucket", ["s3"], indirect=True)
def test_processes_that_share_only_a_bucket_write_their_own_shards(bucket, config, start, unbroken):
    flags = "--config.shard_parameters", "--config.checkpoint_every=4"
    process = start(bucket, "--config.steps=10", *flags, JAXFILL_PROCESSES="2")
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0, output
    files = buckets.files_in(buckets.locate(bucket) / "checkpoints")
    assert {"10/weights/mix.kernel/0.0", "10/weights/mix.kernel/1.0"} < set(files)
    assert saved(bucket) == [10]
    assert cli.main(["export", f"--workdir={bucket}", f"--out={bucket}/model"]) == 0
    assert train(config, bucket) == 0
    assert logged(bucket) == pytest.approx(metrics(unbroken), rel=1e-4)


def test_a_commit_is_named_only_for_a_file_that_it_tracks(tmp_path):
    git = ["git", "-C", tmp_path, "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for name in ("own.py", "installed.py"):
        (tmp_path / name).touch()
    for command in (["init", "-q"], ["add", "own.py"], ["commit", "-qm", "First"]):
        subprocess.run([*git, *command], check=True)
    commit = machine.commit(tmp_path / "own.py")
    assert (len(commit), machine.commit(tmp_path / "installed.py")) == (12, "")
    (tmp_path / "own.py").write_text("changed")
    assert machine.commit(tmp_path / "own.py") == f"{commit}-dirty"


def test_a_batch_by_device_may_not_change_its_size_on_resuming(config, unbroken):
    assert Experiment(tiny_config(per_device_batch_size=3)).config.batch_size == 3
    with pytest.raises(InputError, match="batch_size was 16, not 4"):
        loop.train(loading.load(config, ["--config.per_device_batch_size=4"]), unbroken)


@pytest.mark.slow
def test_the_papers_configs_start_on_64_devices():
    program = """
import jax
from s3fs.utils import FileExpired
from support import tiny_config
from jaxfill.training import batches
from jaxfill.training.experiment import Experiment
for name in ("cnnae", "m_cnnae", "coordinate_cnnae", "brits", "bdc"):
    options = {"data__simulated": 1, "data__window": 64, "data__channels": "Cz"}
    run = Experiment(tiny_config(name, per_device_batch_size=1, **options))
    stream = batches.training(run.selection, run.config, 0, run.share)
    rows = run.placement.put_rows(next(stream))
    stream.close()
    print(len(rows.signal), len(rows.signal.addressable_shards))
"""
    variables = {"JAX_NUM_CPU_DEVICES": "64", "PYTHONPATH": str(Path(__file__).parents[1])}
    printed = subprocess.check_output([sys.executable, "-c", program], env=os.environ | variables)
    assert printed.split() == [b"64"] * 10


def test_somebody_who_is_held_out_does_not_block_training(monkeypatch):
    corpus = simulated_corpus(3)
    first, *others = corpus.layout.names
    ranges = {**corpus.ranges, "train": {**corpus.ranges["train"], first: range(0)}}
    monkeypatch.setattr(
        "jaxfill.training.selection._open", lambda _: replace(corpus, ranges=ranges)
    )
    assert Experiment(tiny_config()).selection.layout.names == others
    with pytest.raises(InputError, match=f"no training window of {first}"):
        Experiment(tiny_config(data__participants=first))
