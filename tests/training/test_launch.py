"""`launch/train.sh`, with real processes and signals."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import metrics

import jaxfill
from jaxfill import cli
from jaxfill.training import cluster

ROOT = Path(__file__).parents[2]
STEPS = 30


def start(workdir, *flags, steps=STEPS, **environment):
    command = [ROOT / "launch/train.sh", ROOT / "configs/smoke.py", workdir]
    return subprocess.Popen(
        [*command, f"--config.steps={steps}", *flags],
        env={**os.environ, "JAXFILL_PYTHON": sys.executable, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, code=0):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == code, output
    return output


def wait_for(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.01)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    finish(start(workdir))
    return workdir


def assert_same_losses(workdir, unbroken, tolerance):
    for key in ("loss", "validation_loss"):
        found = {step: loss for step, loss in metrics(workdir, key).items() if step <= 20}
        expected = {step: loss for step, loss in metrics(unbroken, key).items() if step <= 20}
        assert found == pytest.approx(expected, rel=tolerance, abs=0)


def test_a_run_learns_and_reports(unbroken):
    losses = metrics(unbroken)
    assert list(losses) == list(range(1, STEPS + 1))
    assert losses[STEPS] < losses[1]
    assert list(metrics(unbroken, "validation_loss")) == [20, STEPS]
    assert b"validation_loss" in next((unbroken / "tensorboard").iterdir()).read_bytes()


@pytest.mark.slow
def test_eight_devices_with_sharded_parameters_give_the_same_losses(unbroken, tmp_path):
    eight = "--xla_force_host_platform_device_count=8"
    assert "does not divide over 8 devices" in finish(
        start(tmp_path / "run", "--config.batch_size=12", XLA_FLAGS=eight), code=2
    )
    finish(start(tmp_path / "run", "--config.shard_parameters", XLA_FLAGS=eight))
    assert_same_losses(tmp_path / "run", unbroken, 1e-4)
    assert cli.main(["export", f"--workdir={tmp_path}/run", f"--out={tmp_path}/model"]) == 0
    assert jaxfill.load(tmp_path / "model").name == "m_cnnae"


@pytest.mark.slow
def test_two_processes_give_the_same_losses_and_save_together_on_sigterm(unbroken, tmp_path):
    process = start(tmp_path, "--config.shard_parameters", steps=10**6, JAXFILL_PROCESSES="2")
    wait_for(process, (tmp_path / "checkpoints/20").exists)
    process.terminate()
    output = finish(process, code=143)
    last = max(metrics(tmp_path))
    assert f"Saved at step {last}." in output
    assert_same_losses(tmp_path, unbroken, 1e-4)
    finish(start(tmp_path, steps=last + 2))
    assert list(metrics(tmp_path)) == list(range(1, last + 3))


@pytest.mark.slow
def test_after_sigkill_the_same_command_gives_the_losses_of_an_unbroken_run(unbroken, tmp_path):
    # Without an end in reach, the kill cannot come too late.
    process = start(tmp_path, steps=10**6)
    wait_for(process, (tmp_path / "checkpoints/10").exists)
    process.kill()
    finish(process, code=-signal.SIGKILL)
    with (tmp_path / "metrics.jsonl").open("a") as file:
        file.write('{"step": 9999, "loss": 0.0}\n{"step": 1')
    saved = max(int(path.name) for path in tmp_path.glob("checkpoints/*") if path.name.isdigit())
    finish(start(tmp_path, steps=max(STEPS, saved + 1)))
    assert list(metrics(tmp_path).items())[:STEPS] == list(metrics(unbroken).items())
    assert len(metrics(tmp_path)) == len((tmp_path / "metrics.jsonl").read_text().splitlines())


@pytest.mark.slow
def test_processes_whose_watchdog_ends_them_are_restarted_together(tmp_path):
    flag = "--config.stall_minutes=0.0001"  # less than compiling takes
    output = finish(start(tmp_path, flag, JAXFILL_PROCESSES="2", MAX_RESTARTS="1"), code=124)
    assert "The run stalled. Restart 1 of 1." in output
    assert output.count("has made no progress") >= 2


def test_the_launcher_uses_the_installed_package_and_no_folder_of_its_name(tmp_path, monkeypatch):
    (tmp_path / "jaxfill").mkdir()
    (tmp_path / "jaxfill/__init__.py").touch()
    monkeypatch.chdir(tmp_path)
    assert "Unknown flag --wrong" in finish(start(tmp_path / "run", "--wrong"), code=2)


def test_the_launcher_refuses_a_wrong_count(tmp_path):
    assert "1 or more" in finish(start(tmp_path, JAXFILL_PROCESSES="two"), code=2)


def test_a_cluster_is_looked_for_only_when_asked(monkeypatch):
    calls = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *_, **options: calls.append(options))
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    cluster.join({"SLURM_JOB_ID": "1", "TPU_WORKER_ID": "0"})
    assert not calls
    cluster.join({"JAXFILL_CLUSTER": "slurm"})
    by_hand = {"COORDINATOR": "127.0.0.1:1", "PROCESS_COUNT": "2", "PROCESS_ID": "1"}
    cluster.join({f"JAXFILL_{key}": value for key, value in by_hand.items()})
    assert [call["cluster_detection_method"] for call in calls] == ["slurm", "deactivate"]
