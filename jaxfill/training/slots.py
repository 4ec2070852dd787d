"""Commands side by side, each on a device of its own, and a Slurm task's share of them."""

import contextlib
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

from jaxfill.core.errors import InputError
from jaxfill.training.halt import Halt

Item = TypeVar("Item")
Variables = dict[str, str]

_JOINING = ("JAXFILL_CLUSTER", "JAXFILL_COORDINATOR")
_FIRST_TPU_PORT = 8476
_POLL_SECONDS = 0.2


def share(items: Sequence[Item], environment: Mapping[str, str] = os.environ) -> Sequence[Item]:
    """Those of this task of a Slurm array, of a Slurm step, or of both."""

    def number(name: str, default: int) -> int:
        return int(environment.get(f"SLURM_{name}", default))

    first, stride = number("ARRAY_TASK_MIN", 0), number("ARRAY_TASK_STEP", 1)
    count, last = number("ARRAY_TASK_COUNT", 1), number("ARRAY_TASK_MAX", first)
    if first + (count - 1) * stride != last:
        raise InputError("A sweep needs an array without holes, such as --array=1-12.")
    items = items[(number("ARRAY_TASK_ID", first) - first) // stride :: count]
    tasks = number("STEP_NUM_TASKS", 1)
    return items[number("PROCID", 0) :: tasks] if tasks > 1 else items


def devices(environment: Mapping[str, str] = os.environ) -> list[Variables]:
    """For each device, the variables that confine a process to it. A step's task has one."""
    # Another process asks, since JAX keeps the devices that it has opened.
    program = "import jax; print(jax.default_backend(), jax.local_device_count())"
    asked = subprocess.run(
        [sys.executable, "-c", program],
        env={**environment, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    platform, count = asked.stdout.split()[-2:]
    found = [confined(platform, index, environment) for index in range(int(count))]
    if int(environment.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return [found[int(environment.get("SLURM_LOCALID", 0)) % len(found)]]
    return found


def confined(platform: str, index: int, environment: Mapping[str, str]) -> Variables:
    if platform == "cpu":
        return {"JAX_NUM_CPU_DEVICES": "1"}
    name = "TPU_VISIBLE_CHIPS" if platform == "tpu" else "CUDA_VISIBLE_DEVICES"
    variables = {name: environment[name].split(",")[index] if name in environment else str(index)}
    if platform == "tpu":
        port = _FIRST_TPU_PORT + index
        variables |= {
            "TPU_CHIPS_PER_PROCESS_BOUNDS": "1,1,1",
            "TPU_PROCESS_BOUNDS": "1,1,1",
            "TPU_MESH_CONTROLLER_ADDRESS": f"localhost:{port}",
            "TPU_MESH_CONTROLLER_PORT": str(port),
        }
    return variables


def on_each(
    slots: Sequence[Variables],
    items: Sequence[Item],
    work: Callable[[Item, Variables], None],
    stop: threading.Event,
    halt: Halt,
) -> None:
    """Gives each item the next free slot. `halt` or an error sets `stop`, and no more begin."""
    free: queue.SimpleQueue[Variables] = queue.SimpleQueue()
    for slot in slots:
        free.put(slot)

    def one(item: Item) -> None:
        slot = free.get()
        try:
            if not stop.is_set():
                work(item, slot)
        except BaseException:
            stop.set()
            raise
        finally:
            free.put(slot)

    with ThreadPoolExecutor(len(slots)) as pool:
        results = [pool.submit(one, item) for item in items]
        while wait(results, _POLL_SECONDS).not_done:
            if halt.is_set():
                stop.set()
    for result in results:
        result.result()


def call(command: Sequence[str], slot: Variables, log: Path, stop: threading.Event) -> int:
    """The exit code. Once `stop` is set, the process gets SIGTERM and time to save."""
    environment = {k: x for k, x in os.environ.items() if k not in _JOINING} | slot
    with (
        log.open("ab") as output,
        subprocess.Popen(command, env=environment, stdout=output, stderr=output) as process,
    ):
        while not stop.is_set():
            with contextlib.suppress(subprocess.TimeoutExpired):
                return process.wait(_POLL_SECONDS)
        process.terminate()
        return process.wait()
