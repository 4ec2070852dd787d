"""`launch/train.sbatch` under a stand-in Slurm, and the signals and restarts of `train.sh`."""

import os
import shutil
import signal
import sys
import time

import pytest
from support import metrics
from training.stand_ins.world import ROOT, World, finish, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Slurm's nodes run Linux")
NOW = int(time.time())


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path)
    world.environment["JAXFILL_PYTHON"] = str(world / "bin/trainer")
    (world / "launch").symlink_to(ROOT / "launch")
    yield world
    world.close()


def record(world, left=86400, **changes):
    fields = {
        "JobId": 7,
        "JobState": "RUNNING",
        "Reason": "None",
        "Requeue": 1,
        "Restarts": 0,
        "StartTime": NOW - 60,
        "EndTime": int(time.time()) + left,
        "PreemptEligibleTime": NOW - 60,
        "PreemptTime": "None",
    }
    world.write("job", " ".join(f"{key}={value}" for key, value in (fields | changes).items()))


def submit(world, *arguments, **environment):
    record(world)
    job = {"JOB_ID": "7", "NTASKS": "2", "CPUS_PER_TASK": "1", "SUBMIT_DIR": str(world.folder)}
    environment = {f"SLURM_{key}": value for key, value in job.items()} | environment
    script = ROOT / "launch/train.sbatch"
    return world.start("bash", script, *(arguments or ("smoke", "run")), **environment)


def signal_tasks(world):
    wait_for(lambda: (world / "tasks").exists() and (world / "tasks").read_text())
    for pid in (world / "tasks").read_text().split():
        os.kill(int(pid), signal.SIGTERM)


ENDING = {"JobState": "COMPLETING", "left": 0}


@pytest.mark.parametrize(
    ("job", "shell_too", "requeues"),
    [
        pytest.param({"left": 170}, False, 1, id="the time limit's warning"),
        pytest.param(ENDING | {"Reason": "TimeLimit"}, True, 1, id="the time limit"),
        pytest.param({"PreemptTime": NOW, "left": 3600}, False, 1, id="preempted with grace"),
        pytest.param(ENDING | {"PreemptTime": NOW}, True, 1, id="preempted by cancelling"),
        pytest.param(ENDING | {"Restarts": 1, "PreemptTime": NOW}, True, 0, id="Slurm requeued"),
        pytest.param(ENDING, True, 0, id="scancel"),
        pytest.param(ENDING | {"PreemptTime": NOW - 999}, True, 0, id="scancel, once preempted"),
        pytest.param({}, False, 0, id="scancel --signal=TERM"),
    ],
)
def test_a_job_saves_and_requeues_only_if_it_was_interrupted(world, job, shell_too, requeues):
    process = submit(world)
    assert world.starts(1)[0]["environment"]["JAXFILL_CLUSTER"] == "slurm"
    record(world, **job)
    if shell_too:
        process.terminate()
    signal_tasks(world)
    finish(process, 143)
    assert world.saved() == ["0", "1"]
    assert world.lines("changes") == ["requeue"] * requeues


def test_a_preempted_job_requeues_before_a_slow_save_ends_and_waits_for_it(world):
    process = submit(world)
    world.starts(1)
    world.write("slow")
    world.write("busy")
    record(world, **ENDING, PreemptTime=NOW)
    process.terminate()
    signal_tasks(world)
    wait_for(lambda: world.lines("changes"))
    process.terminate()
    assert process.poll() is None
    (world / "slow").unlink()
    finish(process, 143)
    assert world.saved() == ["0", "1"]
    assert world.lines("changes") == ["requeue"]


def test_a_signal_to_the_batch_shell_alone_saves_and_ends_the_job(world):
    process = submit(world)
    world.starts(1)
    record(world, left=300)
    process.terminate()
    finish(process, 143)
    assert world.saved() == ["0", "1"]
    assert not world.lines("changes")


@pytest.mark.parametrize("code", [0, 1, 2, 70])
def test_a_job_that_ends_by_itself_does_not_requeue_even_near_its_limit(world, code):
    process = submit(world)
    world.starts(1)
    record(world, left=100)
    for rank in "01":
        world.write(f"end-{rank}", str(code))
    finish(process, code)
    assert not world.lines("changes")


def test_requeues_are_bounded(world):
    process = submit(world, SLURM_RESTART_COUNT="3", MAX_INTERRUPTIONS="3")
    world.starts(1)
    record(world, left=100, Restarts=3)
    signal_tasks(world)
    assert "requeued 3 times" in finish(process, 143)
    assert not world.lines("changes")


def end(world, *codes):
    for rank, code in enumerate(codes):
        world.write(f"end-{rank}", str(code))


@pytest.mark.parametrize(("code", "peer"), [(124, 124), (124, 137), (124, 1), (75, 134)])
def test_a_stall_or_a_lost_bucket_requeues_however_the_peers_end(world, code, peer):
    end(world, peer, code)
    finish(submit(world), code)
    assert world.lines("changes") == ["requeue"]


def test_stalls_are_bounded_apart_from_interruptions(world):
    world.write("slurm-7.restarts", "of an earlier job with this number\n" * 9)
    for count, requeues in (("0", 1), ("40", 2), ("41", 2)):
        end(world, 124, 134)
        output = finish(submit(world, SLURM_RESTART_COUNT=count, MAX_RESTARTS="2"), 124)
        assert len(world.lines("changes")) == requeues
    assert "requeued 2 times" in output


@pytest.mark.parametrize(("job", "requeues"), [({}, 0), (ENDING, 0), ({"left": 100}, 1)])
def test_a_stall_after_a_signal_requeues_only_if_the_signal_would(world, job, requeues):
    world.write("slow")
    process = submit(world)
    world.starts(1)
    record(world, **job)
    signal_tasks(world)
    wait_for(lambda: all((world / f"signalled-{rank}").exists() for rank in "01"))
    end(world, 124, 124)
    finish(process, 124)
    assert len(world.lines("changes")) == requeues


@pytest.mark.slow
def test_the_real_trainer_saves_at_the_time_limit_and_resumes_when_requeued(world):
    inherited = {key: value for key, value in os.environ.items() if key.startswith(("JAX_", "XLA"))}
    real = inherited | {"JAXFILL_PYTHON": sys.executable, "SLURM_NTASKS": "1"}
    real |= {"SLURM_JOB_ID": str(os.getpid()), "JAX_PLATFORMS": "cpu"}  # the id picks JAX's port
    real["JAX_COORDINATOR_BIND_ADDRESS"] = f"127.0.0.1:{61440 + os.getpid() % 4096}"
    run = (ROOT / "configs/smoke.py", world / "run")
    process = submit(world, *run, "--config.steps=1000000", **real)
    wait_for(lambda: (world / "run/checkpoints/10").exists() or process.poll() is not None)
    assert process.poll() is None, process.communicate()[0]
    record(world, left=120)
    signal_tasks(world)
    output = finish(process, 143)
    last = max(metrics(world / "run"))
    assert f"Saved at step {last}." in output
    finish(submit(world, *run, f"--config.steps={last + 2}", SLURM_RESTART_COUNT="1", **real))
    assert list(metrics(world / "run")) == list(range(1, last + 3))
    assert world.lines("changes") == ["requeue"]


def launch(world, *before, **environment):
    return world.start(*before, ROOT / "launch/train.sh", "smoke", "run", **environment)


def two_processes(world, *before, **environment):
    return launch(world, *before, JAXFILL_PROCESSES="2", **environment)


def started(world, count):
    wait_for(lambda: len(world.lines("starts-0")) == count)


@pytest.mark.parametrize("code", [0, 1, 2, 70, 143])
def test_the_launcher_keeps_any_other_exit_code_and_does_not_restart(world, code):
    end(world, code)
    finish(launch(world), code)
    assert len(world.lines("starts-0")) == 1


def test_the_launcher_restarts_a_bounded_number_of_times(world):
    process = launch(world, MAX_RESTARTS="2", RETRY_SECONDS="0")
    for count, code in enumerate((124, 75, 124), 1):
        started(world, count)
        end(world, code)
    assert "The run stalled. Giving up after 2 restarts." in finish(process, 124)
    assert len(world.lines("starts-0")) == 3


def test_a_stall_restarts_all_processes_though_a_peer_crashes_first(world):
    process = two_processes(world)
    crashing, _ = world.starts(1)
    os.kill(crashing["pid"], signal.SIGKILL)
    wait_for(lambda: crashing["pid"] not in world.processes())
    world.write("end-1", "124")
    world.starts(2)
    process.terminate()
    assert "The run stalled. Restart 1 of 5." in finish(process, 143)
    assert world.saved() == ["0", "1"]


def test_a_run_that_was_told_to_stop_is_not_restarted(world):
    world.write("slow")
    process = launch(world)
    started(world, 1)
    process.terminate()
    wait_for((world / "signalled-0").exists)
    end(world, 124)
    finish(process, 124)
    end(world, 75)
    process = launch(world, RETRY_SECONDS="9999")
    assert any("Restart 1" in line for line in process.stdout)
    process.terminate()
    finish(process, 75)
    assert len(world.lines("starts-0")) == 2


@pytest.mark.parametrize("name", ["JAXFILL_CLUSTER", "JAXFILL_COORDINATOR"])
def test_one_host_of_several_does_not_restart_alone(world, name):
    end(world, 124)
    finish(launch(world, JAXFILL_PROCESS_ID="0", **{name: "set"}), 124)
    assert len(world.lines("starts-0")) == 1


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs setpriv")
def test_the_trainer_does_not_outlive_a_killed_launcher(world):
    process = launch(world)
    started(world, 1)
    process.kill()
    wait_for(lambda: not world.processes())


@pytest.mark.parametrize("name", ["MAX_RESTARTS", "RETRY_SECONDS"])
def test_the_launcher_refuses_a_wrong_limit(world, name):
    assert f"{name} must be a whole number" in finish(launch(world, **{name: "-1"}), 2)


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGINT, signal.SIGPIPE, signal.SIGTERM])
def test_a_signal_to_the_launcher_makes_all_its_processes_save(world, number):
    process = two_processes(world, "env", "--default-signal")
    world.starts(1)
    process.send_signal(number)
    finish(process, 143)
    assert world.saved() == ["0", "1"]


def test_under_nohup_a_hangup_changes_nothing(world):
    process = two_processes(world, "nohup")
    assert not any(start["hears_hangup"] for start in world.starts(1))
    os.killpg(process.pid, signal.SIGHUP)
    for rank in "01":
        world.write(f"end-{rank}", "0")
    finish(process)
    assert not world.saved()
