"""Usage: jaxfill sweep --config NAME --workdir DIR --vary KEY=A,B ... [--config.KEY=VALUE ...]

Trains every combination of the varied values, one run on each device, and writes DIR/sweep.csv. The
tasks of a Slurm step or array share the runs. The same command resumes. It exits with 1 if one of
its runs has failed, and with 143 if it was told to stop.

    jaxfill sweep --config smoke --workdir runs/grid --vary seed=0,1 --config.steps=20
"""

import hashlib
import json
import os
import sys
import tempfile
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from jaxfill.core.errors import InputError

if TYPE_CHECKING:
    from jaxfill.io.buckets import Place

_TRIES = 4  # of a run that stalls or loses its bucket
_DONE = ("finished", "diverged")  # another try would end alike


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("config", None, "A config file, or the name of one that ships.", values)
    flags.DEFINE_string(
        "workdir", None, "The folder for the runs and the table; also gs:// or s3://.", values
    )
    flags.DEFINE_multi_string(
        "vary", [], "A key of the config and its values, as in seed=0,1,2; repeat it.", values
    )


def run(values: flags.FlagValues, arguments: list[str]) -> int:
    if not (values.config and values.workdir and values.vary):
        raise InputError(
            "Name a config, a folder and what varies, as in --config smoke --workdir runs/grid "
            "--vary seed=0,1."
        )
    from jaxfill.io import atomic, buckets
    from jaxfill.training import halt, slots, sweep, workdir

    runs = sweep.grid(values.vary)
    given = {each.lstrip("-").partition("=")[0].removeprefix("config.") for each in arguments}
    if twice := given & set(runs[0].values):
        raise InputError(f"{min(twice)} is both varied and set. Drop one of the two flags.")
    configs = [_digest(values.config, [*arguments, *each.overrides]) for each in runs]
    folder, stop, lock = buckets.locate(values.workdir), threading.Event(), threading.Lock()
    if workdir.EXPERIMENT in buckets.names_in(folder):
        raise InputError(f"{folder} is the workdir of a single run. Choose another folder.")
    if isinstance(folder, Path):
        atomic.make_folder(folder / sweep.LOGS)
    say, own = halt.Unfailing(sys.stderr).write, slots.share(range(len(runs)))
    stored = sweep.write_table(folder, runs, configs)

    def train(index: int, slot: dict[str, str]) -> None:
        name = runs[index].name
        command = [sys.executable, "-P", "-m", "jaxfill", "train", f"--config={values.config}"]
        command += [f"--workdir={folder / sweep.RUNS / name}", *arguments, *runs[index].overrides]
        say(f"{name}: started.\n")
        code, last_line = _train(command, slot, folder / sweep.LOGS / f"{name}.log", stop)
        with lock:
            stored[index] = sweep.record(folder, runs[index], configs[index], code)
            sweep.write_table(folder, runs, configs)
        say(f"{name}: {_described(stored[index], last_line)}\n")

    if waiting := [index for index in own if stored[index]["status"] not in _DONE]:
        with halt.on_signals() as told:
            slots.on_each(slots.devices(), waiting, train, stop, told)
    finished = sum(stored[index]["status"] == "finished" for index in own)
    text = f"{finished} of {len(own)} runs have finished. The table is {folder / sweep.TABLE}.\n"
    halt.Unfailing(sys.stdout).write(text)
    if finished == len(own):
        return 0
    statuses = {stored[index]["status"] for index in own}
    return 143 if stop.is_set() else 2 if statuses == {"refused"} else 1


def _digest(name: str, overrides: list[str]) -> str:
    """Refuses a wrong config, before any run has begun."""
    from jaxfill.configs import loading
    from jaxfill.training.config import plain

    text = json.dumps(plain(loading.load(name, overrides)), sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()


def _train(
    command: list[str], slot: dict[str, str], log: "Place", stop: threading.Event
) -> tuple[int, str]:
    """The exit code, and the last line of the output. A bucket gets the log at the end."""
    from jaxfill.io import buckets
    from jaxfill.training import slots, watchdog

    with tempfile.TemporaryDirectory(prefix="jaxfill-") as scratch:
        local = log if isinstance(log, Path) else Path(scratch, log.name)
        for _ in range(_TRIES):
            code = slots.call(command, slot, local, stop)
            if code not in (watchdog.STALLED, os.EX_TEMPFAIL) or stop.is_set():
                break
        if local is not log:
            buckets.copy_file(local, log)
        last_line = local.read_text(errors="replace").strip().rpartition("\n")[2]
    # A signal may come before the trainer listens for it.
    return 143 if stop.is_set() and (code < 0 or code == 130) else code, last_line


def _described(stored: dict[str, Any], last_line: str) -> str:
    if stored["status"] == "finished" and stored["validation_loss"] is not None:
        return f"finished, with a validation loss of {stored['validation_loss']:.4g}."
    return f"{stored['status']}. {last_line.removeprefix('jaxfill: ')}"
