import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import mne
import pytest
import shapes
from emulators import bucket, emulators  # noqa: F401 (fixtures)
from hypothesis import HealthCheck, Phase, settings

if os.getenv("JAXFILL_CHECK_SHAPES") != "0":
    shapes.install("jaxfill")

from jaxfill.core.runtime import reuse_freed_memory
from jaxfill.data_pipelines.simulated import simulate_eeg


def keep_to_own_cores():
    """Workers whose thread pools share cores slow each other down."""
    worker, count = os.getenv("PYTEST_XDIST_WORKER"), os.getenv("PYTEST_XDIST_WORKER_COUNT")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if own := cores[int(worker.removeprefix("gw")) % int(count) :: int(count)]:
            os.sched_setaffinity(0, own)


def compile_quickly():
    """Tests spend most of their time in the compiler. `XLA_FLAGS=` keeps it as users have it."""
    if "XLA_FLAGS" in os.environ:
        return
    flags = [
        "--xla_backend_optimization_level=1",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_use_fusion_emitters=false",
    ]
    # Flags come and go between releases, and XLA ends a process that gives it an unknown one.
    trial = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags), "JAX_PLATFORMS": "cpu"}
    refusal = subprocess.run(trial, env=environment, capture_output=True, text=True).stderr
    os.environ["XLA_FLAGS"] = " ".join(flag for flag in flags if flag not in refusal)


# The workers, and the commands that they start, share a GPU if there is one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
compile_quickly()
keep_to_own_cores()
reuse_freed_memory()
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # to shrink a failed repair takes many minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
mne.set_log_level("ERROR")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Files with slow tests go first, so that no worker is left to finish one alone."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


def pytest_collection_finish():
    """The garbage collector would walk all imported modules, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Shared by the workers and the commands that tests start, and away from the user's own."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if os.getenv("PYTEST_XDIST_WORKER") else base) / "compiled"
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@pytest.fixture(autouse=True)
def shapes_are_checked_anew():
    shapes.calls.clear()


@pytest.fixture(autouse=True)
def imports_are_forgotten(tmp_path_factory):
    """Tests write modules of the same names, and one worker may run them in any order."""
    before, home = list(sys.path), str(tmp_path_factory.getbasetemp())
    yield
    if sys.path != before:
        sys.path[:] = before
        for name, module in list(sys.modules.items()):
            if str(getattr(module, "__dict__", {}).get("__file__")).startswith(home):
                del sys.modules[name]


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("JAXFILL_DATA")
    if not folder:
        pytest.skip("needs real recordings: set JAXFILL_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def eeg():
    """Simulated: 32 channels, 30 s at 160 Hz."""
    simulated = simulate_eeg(seconds=30, seed=1)
    simulated.data.flags.writeable = False
    return simulated
