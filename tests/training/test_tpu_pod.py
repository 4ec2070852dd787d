"""`launch/tpu_pod.sh` on a stand-in pod, whose two workers are folders that run its commands."""

import os
import re
import shutil
import signal
import subprocess
import sys

import pytest
from training.stand_ins.world import ROOT, World, finish, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a pod's workers run Linux")
DESCRIBED = {"TPU_CREATE": "--accelerator-type=v6e-16 --version=v2-alpha-tpuv6e --spot"}
READY = "READY\tHEALTHY"


class Pod(World):
    def __init__(self, folder):
        super().__init__(folder)
        self.environment |= {"TPU_NAME": "pod", "ZONE": "us-east5-b", "BUCKET": "mine"}
        self.environment["POLL_SECONDS"] = "0.05"
        shutil.copytree(ROOT / "launch", self / "the project/launch")
        for name in ("pyproject.toml", "constraints.txt", "configs/smoke.py", "data_pipelines/a"):
            self.write(f"the project/{name}")
        self.edit("first")
        self.write("pod", READY)
        for worker in "01":
            (self / worker).mkdir()

    def edit(self, text, name="model.py"):
        return self.write(f"the project/jaxfill/{name}", text)

    def begin(self, *arguments, **environment):
        return self.start(self / "the project/launch/tpu_pod.sh", *arguments, **environment)

    def run(self, *arguments, code=0, **environment):
        return finish(self.begin(*arguments, **environment), code)

    def launch(self, **environment):
        self.run("--detach", "configs/smoke.py", "one", **environment)

    def says(self, words):
        log = max(self.folder.glob("home/**/log"))
        wait_for(lambda: words in log.read_text())

    def ends(self, code):
        output = self.run("logs", "--follow", code=code)
        wait_for(lambda: not self.processes())
        return output

    def cut_power(self, *starts):
        for start in starts:
            os.killpg(os.getpgid(start["pid"]), signal.SIGKILL)

    def preempt(self, starts):
        self.write("pod", "PREEMPTED\t")
        self.cut_power(*starts)


@pytest.fixture
def pod(tmp_path):
    pod = Pod(tmp_path)
    yield pod
    pod.close()


def test_a_run_gets_its_flags_and_the_command_ends_as_it_does(pod):
    odd = "--config.note=it's $HOME; `a` é/mnt/bucket"
    flags = ["--config.data.path=/mnt/bucket/data", "--config.init_from", "/mnt/bucket", odd]
    process = pod.begin("configs/smoke.py", "one", *flags, "--config.masks.path=/mnt/bucket2")
    for start in pod.starts(1):
        assert start["arguments"] == [
            *("--config", "../config/smoke.py", "--workdir", "gs://mine/runs/one"),
            *("--config.data.path=gs://mine/data", "--config.init_from", "gs://mine", odd),
            "--config.masks.path=/mnt/bucket2",
        ]
        assert start["environment"]["JAXFILL_CLUSTER"] == "tpu"
        assert start["environment"]["JAX_COMPILATION_CACHE_DIR"] == "gs://mine/compiled"
    for worker in "01":
        pod.write(f"end-{worker}", "0 Done.")
    output = finish(process)
    assert output.count("[worker 1] Rank 1 trains.") == output.count("[worker 0] Done.") == 1
    assert "Ended: The run has finished." in pod.run("status")
    pod.starts(1)
    assert not pod.lines("changes")


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGINT])
def test_a_run_and_its_supervisor_outlive_the_terminal_until_stop(pod, number):
    script = pod / "the project/launch/tpu_pod.sh"
    process = pod.start("env", "--default-signal", script, "smoke", "one")
    pod.starts(1)
    os.killpg(process.pid, number)
    process.wait()
    pod.write("end-1", "70 Traceback")
    pod.starts(2)
    assert "Worker 0: running (one)\nWorker 1: running (one)" in pod.run("status")
    assert "[worker 1] Saved." in pod.run("stop")
    assert "[worker 1] Traceback" in pod.ends(143)


def test_a_relaunch_takes_the_code_as_it_is_and_a_restart_that_of_its_launch(pod):
    git = ["git", "-C", pod / "the project", "-c", "user.name=a", "-c", "user.email=a@example.org"]
    stale = pod.edit("", "stale.py")
    for command in (["init"], ["add", "."], ["commit", "-m", "First"]):
        subprocess.run([*git, *command], check=True, capture_output=True, env=pod.environment)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    pod.launch(**DESCRIBED)
    starts = pod.starts(1)
    assert starts[0]["environment"]["JAXFILL_COMMIT"] == commit

    stale.unlink()
    pod.edit("second")
    pod.edit("untracked", "new.py")
    pod.preempt(starts)
    assert [start["code"] for start in pod.starts(2)] == [{"model.py": "first", "stale.py": ""}] * 2
    assert pod.lines("changes") == ["tpu-vm delete pod", "tpu-vm create pod"]

    for name in ("my.py", "net.py", "layers/__init__.py", "night.edf", "other/far.py"):
        pod.write(f"her work/{name}")
    pod.run("--detach", "her work/my.py:wide", "one")
    for start in pod.starts(3):
        assert start["code"] == {"model.py": "second", "new.py": "untracked"}
        assert start["arguments"][1] == "../config/my.py:wide"
        assert start["beside"] == ["layers/__init__.py", "my.py", "net.py"]
        assert start["environment"]["JAXFILL_COMMIT"] == f"{commit}-dirty"
    assert pod.saved() == ["0", "1"]


def test_one_failing_worker_restarts_all_a_bounded_number_of_times(pod):
    pod.launch(MAX_RESTARTS="1", STOP_SECONDS="1")
    pod.starts(1)
    pod.write("slow")  # as a process does whose peer is gone
    pod.write("end-1", "75")
    pod.starts(2)
    (pod / "slow").unlink()
    pod.write("end-0", "70 An earlier run said: the loss is not finite at step 3.")
    output = pod.ends(70)
    assert "The bucket could not be reached. Restart 1 of 1." in output
    assert "A worker crashed. Giving up after 1 restarts." in output
    pod.starts(2)


def test_a_stall_is_restarted_as_a_failure_however_the_peers_end(pod):
    pod.write("end-0", "134")
    pod.write("end-1", "124")
    pod.write("slow")  # so that each worker takes its order before it answers a signal
    pod.launch(MAX_RESTARTS="1")
    pod.starts(2)
    pod.write("end-0", "143")
    pod.write("end-1", "124")
    output = pod.ends(124)
    assert "The run stalled. Restart 1 of 1." in output
    assert "The run stalled. Giving up" in output


@pytest.mark.parametrize(
    ("end", "code", "words"),
    [("1", 1, "diverged"), ("2 Unknown flag", 2, "refused")],
)
def test_a_diverged_or_wrongly_configured_run_is_not_restarted(pod, end, code, words):
    pod.write("end-1", end)
    pod.launch()
    assert words in pod.ends(code)
    assert len(pod.lines("starts-1")) == 1


def test_a_failed_installation_is_shown_and_starts_nothing(pod):
    pod.write("no_wheels")
    assert "[worker 0] No solution found" in pod.run("smoke", "one", code=69, MAX_RESTARTS="0")
    assert not pod.lines("starts-0")


def test_silence_restarts_nothing_and_a_reboot_restarts_all_without_counting_as_failure(pod):
    pod.launch(MAX_RESTARTS="0", **DESCRIBED)
    starts = pod.starts(1)
    pod.says("Training")
    for fault, words in (("offline", "cannot describe"), ("down-1", "does not reach")):
        pod.write(fault)
        pod.says(words)
        (pod / fault).unlink()
    pod.write("pod", "READY\tUNHEALTHY_MAINTENANCE")
    pod.says("MAINTENANCE")
    assert not pod.saved()
    pod.cut_power(starts[1])
    pod.write("pod", READY)
    pod.starts(2)
    assert pod.saved() == ["0"]
    assert not pod.lines("changes")


def test_a_pod_that_was_not_described_is_left_to_its_owner(pod):
    pod.launch()
    pod.preempt(pod.starts(1))
    pod.says("Create it again")
    for worker in "01":
        shutil.rmtree(pod / worker / "jaxfill-pod")
    pod.write("pod", READY)
    pod.starts(2)
    assert not pod.lines("changes")


def test_a_described_pod_is_asked_for_until_granted_but_not_after_its_owner_deletes_it(pod):
    (pod / "pod").unlink()
    pod.write("no_capacity")
    pod.launch(**DESCRIBED)
    pod.says("No pod was granted")
    (pod / "no_capacity").unlink()
    starts, changes = pod.starts(1), pod.lines("changes")
    pod.says("Training")
    (pod / "pod").unlink()
    pod.cut_power(*starts)
    assert "Someone deleted the pod" in pod.ends(143)
    assert pod.lines("changes") == changes


def test_a_suspended_queued_resource_is_replaced(pod):
    pod.write("request", "ACTIVE\t")
    pod.launch(QUEUED_RESOURCE="queue", **DESCRIBED)
    starts = pod.starts(1)
    pod.write("request", "SUSPENDING\tSERVICE")
    pod.preempt(starts)
    pod.says("SUSPENDING")
    (pod / "pod").unlink()
    pod.write("request", "SUSPENDED\tSERVICE")
    pod.says("WAITING_FOR_RESOURCES")
    pod.write("pod", READY)
    pod.starts(2)
    assert pod.lines("changes") == [f"queued-resources {do} queue" for do in ("delete", "create")]


def test_a_wrong_description_ends_the_run(pod):
    (pod / "pod").unlink()
    assert "Check TPU_CREATE" in pod.run("smoke", "one", code=2, TPU_CREATE="--sport")


def test_watch_takes_over_a_run_without_restarting_it(pod):
    pod.launch()
    pod.starts(1)
    pod.says("Rank 1 trains")
    os.killpg(int(re.search(r"process (\d+)", pod.run("status"))[1]), signal.SIGKILL)
    assert "Supervisor: gone" in pod.run("status")
    assert "[worker 0] Rank 0 trains." in pod.run("logs")
    pod.run("watch")
    for worker in "01":
        pod.write(f"end-{worker}", "0")
    pod.ends(0)
    pod.starts(1)


def test_a_busy_pod_refuses_another_run_and_can_be_stopped_from_another_machine(pod):
    elsewhere = {"HOME": str(pod / "elsewhere")}
    pod.launch()
    pod.starts(1)
    for machine in ({}, elsewhere):
        assert "busy with the run one" in pod.run("smoke", "two", code=2, **machine)
    pod.run("stop", **elsewhere)
    assert "The run was stopped" in pod.ends(143)
    assert pod.saved() == ["0", "1"]


@pytest.mark.parametrize(
    ("arguments", "environment", "words"),
    [
        (["smoke"], {}, "usage"),
        (["smoke", "--config.steps=2"], {}, "usage"),
        (["nowhere.py", "one"], {}, "no config nowhere.py"),
        (["smoke", "one"], {"BUCKET": ""}, "set BUCKET"),
        (["smoke", "one"], {"MAX_RESTARTS": "many"}, "whole number"),
        (["smoke", "one"], {"QUEUED_RESOURCE": "queue"}, "needs TPU_CREATE"),
        (["smoke", "one"], {}, "is ABSENT"),
        (["status"], {"ZONE": ""}, "set ZONE"),
        (["watch"], {}, "no run"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_sent(pod, arguments, environment, words):
    (pod / "pod").unlink()
    assert words in pod.run(*arguments, code=2, **environment)
    assert not (pod / "buckets").exists()
