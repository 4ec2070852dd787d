"""Timing, within a process and of a whole one. The peers' environment imports this too."""

import contextlib
import json
import math
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
# Without -P, a checkout's folder jaxfill/, which lacks the configs, would hide the installed one.
JAXFILL = sys.executable, "-P", "-m", "jaxfill"

_STEPS_IN_BURST = 10


class Failure(Exception):
    """A process failed. Its whole message has gone to the standard error."""


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float  # the peak of the process and its workers, or of a step on an accelerator
    compile_seconds: float = 0.0  # how much longer the first run took, with an empty cache
    facts: dict[str, Any] = field(default_factory=dict)
    failure: str = ""

    def scaled(self, factor: float) -> "Run":
        return replace(self, seconds=factor * self.seconds)


@dataclass(frozen=True)
class Row:
    work: str
    peer_name: str
    ours: Run
    peer: Run
    quality: str = ""

    @property
    def ratio(self) -> float:
        return self.peer.seconds / self.ours.seconds

    @property
    def failure(self) -> str:
        return self.ours.failure or self.peer.failure


@dataclass(frozen=True)
class Bench:
    data: Path
    scratch: Path
    peers_python: str
    is_rehearsal: bool = False
    changes: tuple[str, ...] = ()  # to our configs, as KEY=VALUE
    most_seconds: float = math.inf  # for one process

    def ours(self, *arguments: object) -> Run:
        """A function of `ours.py`, which times itself."""
        return self._worker(sys.executable, "ours.py", *arguments)

    def peer(self, *arguments: object) -> Run:
        """A peer that is absent or fails has no time, so that ours is still shown."""
        try:
            return self._worker(self.peers_python, "peers.py", *arguments)
        except Failure as failure:
            return Run(math.nan, math.nan, failure=str(failure))

    def process(self, *command: object, cache: Path | None = None) -> tuple[Run, str]:
        return process(*command, cache=cache or self.empty_cache(), most_seconds=self.most_seconds)

    def whole(self, *command: object, repeats: int = 3, cache: Path | None = None) -> Run:
        """The median of whole processes. Without a `cache`, a first run fills an empty one."""
        own = cache or self.empty_cache()
        first = None if cache else self.process(*command, cache=own)[0]
        usual = middle([self.process(*command, cache=own)[0] for _ in range(repeats)])
        extra = max(first.seconds - usual.seconds, 0) if first else 0.0
        return replace(usual, compile_seconds=extra, facts={"cache": own})

    def empty_cache(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def _worker(self, python: object, script: str, *arguments: object) -> Run:
        run, output = self.process(python, HERE / script, *arguments)
        facts = json.loads(output.splitlines()[-1])
        megabytes = facts.pop("device_bytes", 0) / 2**20 or run.megabytes
        return Run(facts.pop("seconds"), megabytes, facts.pop("compile_seconds", 0.0), facts)


def middle(runs: Sequence[Run]) -> Run:
    """The median time, and the highest peak of memory."""
    seconds = statistics.median(run.seconds for run in runs)
    return Run(seconds, max(run.megabytes for run in runs))


def process(*command: object, cache: Path, most_seconds: float = math.inf) -> tuple[Run, str]:
    """A whole process, and its standard output."""
    # An installed package has its bytecode, and a checkout must be allowed to write its own.
    unset = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"
    environment = {k: v for k, v in os.environ.items() if k not in unset}
    # PyPOTS keeps settings in the home folder, and its model hub must stay unasked.
    environment |= {"XDG_CACHE_HOME": str(cache), "HOME": str(cache), "HF_HUB_OFFLINE": "1"}
    environment["TORCHINDUCTOR_CACHE_DIR"] = str(cache)
    words = [str(word) for word in command]
    # A child's peak memory starts from its parent's, so a small process stands between them.
    between = [sys.executable, "-S", __file__, str(most_seconds), *words]
    done = subprocess.run(between, capture_output=True, text=True, env=environment)
    if done.returncode:
        print(f"{' '.join(words)} failed:\n{done.stderr[-4000:]}", file=sys.stderr)
        lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
        # JAX and PyTorch end with advice, after the line that names the cause.
        causes = [line for line in lines if re.match(r"[\w.]*(Error|Exception)\b", line)]
        raise Failure((causes or lines)[-1][:200])
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    return Run(*json.loads(figures)), output.rstrip()


def timed(work: Callable[[], object], repeats: int = 3) -> dict[str, Any]:
    """The median of `repeats` calls after a first one. `work` must wait for its own result."""
    first, *later = (seconds_of(work) for _ in range(repeats + 1))
    seconds = statistics.median(later)
    return {"seconds": seconds, "compile_seconds": max(first - seconds, 0.0)}


def timed_steps(step: Callable[[], object], wait: Callable[[], object], is_cpu: bool) -> Any:
    """An accelerator is given several steps before the host waits for it, as in a training."""
    count = 1 if is_cpu else _STEPS_IN_BURST

    def burst() -> None:
        for _ in range(count):
            step()
        wait()

    facts = timed(burst, repeats=5)
    return facts | {"seconds": facts["seconds"] / count}


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def serve(functions: Mapping[str, Any]) -> None:
    """Calls the function that the command line names, and prints what it returns."""
    print(json.dumps(functions[sys.argv[1]](*sys.argv[2:])))


def _watch_workers(peaks: list[int]) -> None:
    """Notes the kilobytes that the command's own children hold, without the libraries that they
    share with it. Only Linux tells.
    """

    def children(parents: Sequence[object]) -> list[str]:
        lists = (each for one in parents for each in Path(f"/proc/{one}/task").glob("*/children"))
        return [child for each in lists for child in each.read_text().split()]

    while True:
        time.sleep(0.25)
        with contextlib.suppress(OSError):  # a process has just ended
            statuses = [Path(f"/proc/{one}/status") for one in children(children([os.getpid()]))]
            sizes = re.findall(r"RssAnon:\s*(\d+)", "".join(map(Path.read_text, statuses)))
            peaks.append(sum(map(int, sizes)))


def _run(most_seconds: float, command: Sequence[str]) -> None:
    try:
        child = subprocess.Popen(command)
    except OSError as error:
        sys.exit(f"{command[0]} cannot be run: {error.strerror}")
    # A timeout of `subprocess` would poll, which blurs a short time.
    limit = threading.Timer(min(most_seconds, threading.TIMEOUT_MAX), child.kill)
    limit.daemon = True
    limit.start()
    if code := child.wait():
        if limit.finished.wait(0.1):
            sys.exit(f"TimeoutError: it took over {most_seconds:g} s")
        sys.exit(code if code > 0 else f"it was ended by signal {-code}")


if __name__ == "__main__":
    of_workers = [0]
    threading.Thread(target=_watch_workers, args=(of_workers,), daemon=True).start()
    seconds = seconds_of(lambda: _run(float(sys.argv[1]), sys.argv[2:]))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    kilobytes = peak / (1024 if sys.platform == "darwin" else 1) + max(of_workers)
    print(f"\n[{seconds}, {kilobytes / 1024}]")
