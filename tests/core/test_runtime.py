import errno
import fcntl
import os
import re
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxfill
from jaxfill import InputError
from jaxfill.core import runtime, threads

# The second recording has another length and other gaps.
REPAIRS = """
import sys, jax, numpy as np, jaxfill, support
from jaxfill.data_pipelines.simulated import simulate_eeg
second = sys.argv[1] == "second"
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))

eeg = simulate_eeg(seconds=47 if second else 21, seed=second)
gaps = support.scattered(eeg.data.shape, 9 if second else 30, seed=second)
gaps |= support.dead(eeg, *(["Pz", "F3", "O1"] if second else ["Cz"]))
gaps |= support.blackouts(gaps.shape) & second
assert support.repair(eeg, gaps).filled[gaps].all()
assert not {"cache_hits", "cache_misses"} & set(events), "A repair of EEG compiles nothing."
assert support.repair(eeg, gaps, method=jaxfill.methods.OptSpace(rank=3)).filled[gaps].all()

assert not jax.config.values["jax_compilation_cache_dir"]
print(events.count("cache_hits"), events.count("cache_misses"))
"""


def run(program, *arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(Path(__file__).parents[1])}
    environment |= {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    counts = run(REPAIRS, "first", XDG_CACHE_HOME=folder, JAX_DUMP_IR_TO=folder / "programs")
    return folder, *map(int, counts.split())


def test_a_second_file_compiles_nothing(first_run):
    folder, _, compiled = first_run
    assert compiled == len(list((folder / "jaxfill").glob("*-cache"))) > 0
    loaded, compiled = map(int, run(REPAIRS, "second", XDG_CACHE_HOME=folder).split())
    assert loaded > 0
    assert compiled == 0


def test_the_compiled_programs_suit_accelerators_and_threads(first_run):
    text = "".join(path.read_text() for path in (first_run[0] / "programs").glob("*.mlir"))
    assert not re.search(r"f64[>x]", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 20
    assert all("HIGHEST" in product for product in products)
    # See `threads.in_order`.
    factorisations = re.findall(r"custom_call @lapack_.*? : \(tensor<([^>]*)>", text)
    assert len(factorisations) > 1
    assert all(shape.count("x") == 2 for shape in factorisations)


def test_threads_keep_the_order_read_little_ahead_and_pass_errors_on(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    second_done, read = threading.Event(), []

    def work(item):
        if item == 0:
            assert second_done.wait(60)
        second_done.set()
        return 10 // (5 - item)

    results = threads.in_order(work, (read.append(i) or i for i in range(9)))
    assert (next(results), read) == (2, [0, 1, 2])
    assert [next(results) for _ in range(4)] == [2, 3, 5, 10]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_pools_never_nest_and_one_job_starts_no_thread():
    def inner_threads(_):
        return {threading.get_ident(), *threads.in_order(lambda _: threading.get_ident(), range(4))}

    with threads.limited(3):
        found = list(threads.in_order(inner_threads, range(6)))
    assert all(len(each) == 1 and threading.get_ident() not in each for each in found)
    with threads.limited(1):
        assert inner_threads(None) == {threading.get_ident()}
    with pytest.raises(InputError, match="n_jobs"):
        threads.count(0)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    yield tmp_path / "jaxfill"
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.mark.parametrize("switch", ["1", "0"])
def test_the_cache_and_the_blas_limit_can_be_switched_off(own_cache, monkeypatch, switch):
    def blas():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    monkeypatch.setenv(runtime.CACHE_MB, switch)
    monkeypatch.setenv(runtime.LIMIT_BLAS, switch)
    runtime._libraries()
    with threadpoolctl.threadpool_limits(2, "blas"):
        with runtime.repairing:
            assert bool(jax.config.values["jax_compilation_cache_dir"]) == (switch == "1")
            assert blas() == {1 if switch == "1" else 2}
        assert blas() == {2}
    assert own_cache.exists() == (switch == "1")


def test_a_cache_from_before_the_limit_takes_new_programs_and_keeps_to_its_size(own_cache):
    own_cache.mkdir()
    for name in "abcde":
        (own_cache / f"{name}-cache").write_bytes(bytes(100_000))
    program = """
import jax
from jaxfill.core import runtime
with runtime.cached_compilations():
    jax.jit(lambda x: x + 1)(1.0)
assert jax.config.values["jax_compilation_cache_max_size"] == -1
"""
    run(program, JAXFILL_CACHE_MB=0.25)
    kept = sorted(path.name[:3] for path in own_cache.glob("*-cache"))
    assert kept == ["d-c", "e-c", "jit"]


@pytest.mark.filterwarnings("error")
def test_a_cache_that_cannot_be_written_is_no_error(own_cache):
    own_cache.touch()
    signal, mask = np.sin(np.arange(400) / 5), np.arange(400) == 200
    assert jaxfill.repair(signal, 100, mask=mask, method="fft").filled.sum() == 1
    with runtime.cached_compilations():
        assert not jax.config.values["jax_compilation_cache_dir"]


def test_a_cache_that_cannot_be_locked_is_not_used(own_cache, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks")))
    with runtime.cached_compilations():
        assert not jax.config.values["jax_compilation_cache_dir"]


def test_xla_is_not_handed_a_bucket_for_its_autotuning_cache():
    program = """
from jax._src import compiler
from jaxfill.core import runtime
def folder():
    options = compiler.get_compile_options(1, 1)  # which owns the memory of its parts
    debug = options.executable_build_options.debug_options
    return repr(debug.xla_gpu_per_fusion_autotune_cache_dir)
print(folder())
with runtime.cached_compilations():
    print(folder())
"""
    before, after = run(program, JAX_COMPILATION_CACHE_DIR="gs://lab/compiled").split()
    assert ("gs://" in before, after) == (True, "''")


@pytest.mark.parametrize(("platforms", "is_tuned"), [("", False), ("cpu", True)])
def test_the_allocator_is_left_alone_beside_an_accelerator(
    platforms, is_tuned, tmp_path, monkeypatch
):
    (tmp_path / "jax_plugins").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    monkeypatch.setattr(runtime.platform, "libc_ver", lambda: ("glibc", "2"))
    monkeypatch.setattr(runtime.ctypes, "CDLL", library := mock.Mock())
    runtime.reuse_freed_memory.__wrapped__()
    assert library.called == is_tuned
