import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
from support import metrics

from jaxfill import InputError, cli
from jaxfill.training import slots, sweep


def command(folder, *flags):
    return ["sweep", "--config=smoke", f"--workdir={folder}", *flags]


@pytest.fixture
def trainer(monkeypatch):
    """Stands in for the runs on three devices, and ends each with its seed's next code."""
    calls, codes = [], {}

    def call(command, slot, log, stop):
        seed = next(x for x in command if x.startswith("--config.seed=")).partition("=")[2]
        calls.append((seed, slot["device"]))
        log.write_text("jaxfill: the cause\n")
        return (codes.get(seed) or [0]).pop(0)

    monkeypatch.setattr(slots, "devices", lambda: [{"device": n} for n in range(3)])
    monkeypatch.setattr(slots, "call", call)
    return calls, codes


def test_a_grid_has_every_combination_and_names_that_do_not_depend_on_its_order():
    runs = sweep.grid(["data.electrodes=(1,2), (3,4)", "config.data.channels=[I,II],../x"])
    assert [tuple(run.values.values()) for run in runs] == [
        (sizes, channels) for sizes in ("(1,2)", "(3,4)") for channels in ("I,II", "../x")
    ]
    other = sweep.grid(["data.channels=../x", "data.electrodes=(3,4)"])
    assert other[0].name == runs[-1].name
    assert "/" not in other[0].name
    long = sweep.grid([f"data.path={'a' * 300},{'a' * 300}b"])
    assert len({run.name for run in long if len(run.name) <= 120}) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary=sed=0,1"], "Did you mean 'seed'"),
        (["--vary=seed=0,x"], "cannot be used"),
        (["--vary=seed=0,"], "lacks a value"),
        (["--vary=seed=0", "--vary=seed=1"], "varied twice"),
        (["--vary=seed=0", "--config.seed=1"], "both varied and set"),
        ([f"--vary={key}={','.join(map(str, range(99)))}" for key in "abcdefg"], "over 1000 runs"),
        ([], "what varies"),
    ],
)
def test_a_wrong_grid_is_refused_before_any_run(tmp_path, capsys, flags, message):
    assert cli.main(command(tmp_path / "grid", *flags)) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "grid").exists()


def test_failures_spare_the_other_runs_and_only_unfinished_ones_resume(trainer, tmp_path, capsys):
    calls, codes = trainer
    codes |= {"1": [1], "2": [70], "3": [124, 75]}
    assert cli.main(command(tmp_path, "--vary=seed=0,1,2,3")) == 1
    assert "seed=2: crashed. the cause" in capsys.readouterr().err
    statuses = pd.read_csv(tmp_path / "sweep.csv").status.tolist()
    assert statuses == ["finished", "diverged", "crashed", "finished"]
    assert [seed for seed, _ in calls].count("3") == 3
    calls.clear()
    assert cli.main(command(tmp_path, "--vary=seed=0,2,3,4")) == 0
    assert sorted(seed for seed, _ in calls) == ["2", "4"]
    calls.clear()
    assert cli.main(command(tmp_path, "--vary=seed=0,2", "--config.steps=200")) == 0
    assert len(calls) == 2


@pytest.mark.parametrize("bucket", ["s3"], indirect=True)
def test_slurm_tasks_share_the_runs_and_one_table(trainer, bucket, monkeypatch):
    array = {"MIN": 2, "MAX": 4, "STEP": 2, "COUNT": 2}
    for name, value in array.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    for index, task in ((4, 1), (2, 0), (4, 0), (2, 1)):
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", str(index))
        monkeypatch.setenv("SLURM_PROCID", str(task))
        before = len(trainer[0])
        assert cli.main(command(bucket, "--vary=seed=0,1,2,3,4")) == 0
        assert len(trainer[0]) - before in (1, 2)
    assert sorted(seed for seed, _ in trainer[0]) == list("01234")
    assert pd.read_csv(f"{bucket}/sweep.csv").status.tolist() == ["finished"] * 5
    with pytest.raises(InputError, match="without holes"):
        slots.share([], {f"SLURM_ARRAY_TASK_{k}": str(x) for k, x in (array | {"MAX": 8}).items()})


def test_no_two_runs_have_a_device_at_once():
    together, busy = threading.Barrier(3), set()

    def work(item, slot):
        assert slot["device"] not in busy
        busy.add(slot["device"])
        together.wait(60)
        busy.remove(slot["device"])

    never = threading.Event()
    slots.on_each([{"device": n} for n in range(3)], range(9), work, threading.Event(), never)
    visible = {"CUDA_VISIBLE_DEVICES": "4,GPU-7"}
    assert slots.confined("gpu", 1, visible) == {"CUDA_VISIBLE_DEVICES": "GPU-7"}
    assert slots.confined("tpu", 2, {})["TPU_VISIBLE_CHIPS"] == "2"


@pytest.mark.slow
def test_a_sweep_saves_on_a_signal_resumes_and_lists_each_run_s_best(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    flags = command(tmp_path, "--vary=seed=0,1", "--config.validate_every=5")
    logs = [tmp_path / f"runs/seed={seed}/metrics.jsonl" for seed in (0, 1)]
    endless = [sys.executable, "-P", "-m", "jaxfill", *flags, "--config.steps=1000000"]
    with subprocess.Popen(endless) as process:
        while not all(log.exists() and log.stat().st_size for log in logs):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 143
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert table.status.tolist() == ["interrupted"] * 2
    assert cli.main([*flags, f"--config.steps={table.steps.max() + 6}"]) == 0
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert (table.seed.tolist(), set(table.status)) == ([0, 1], {"finished"})
    best = [min(metrics(tmp_path / each, "validation_loss").values()) for each in table.workdir]
    assert table.validation_loss.tolist() == pytest.approx(best, rel=1e-12)
    assert best[0] != best[1]
    assert "Resuming after step" in (tmp_path / "logs/seed=1.log").read_text()
