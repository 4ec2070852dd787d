"""What a run starts with: its devices, its model's size, and its code."""

import math
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import jax

from jaxfill.core.version import __version__
from jaxfill.models import backend, fused_attention
from jaxfill.training.experiment import Experiment

_DEVICES, _VFIO_DRIVER = Path("/dev"), Path("/sys/bus/pci/drivers/vfio-pci")
_GOOGLE = "0x1ae0"  # as a maker of PCI devices


def devices() -> dict[str, Any]:
    first, count = jax.devices()[0], jax.device_count()
    return {"platform": first.platform, "device_kind": first.device_kind, "devices": count}


def facts(experiment: Experiment) -> dict[str, Any]:
    network = experiment.network
    found = {
        **devices(),
        "processes": jax.process_count(),
        "mesh": dict(experiment.placement.rows.mesh.shape),
        "shard_parameters": experiment.config.shard_parameters,
        "batch_size": experiment.config.batch_size,
        "model": network.name,
        "parameters": sum(math.prod(network.shapes[name].shape) for name in network.parameters),
        "arithmetic": _arithmetic(experiment),
        "attention": _attention(experiment),
        "jaxfill": __version__,
        "commit": commit(Path(__file__)) or os.environ.get("JAXFILL_COMMIT") or None,
        "jax": jax.__version__,
    }
    if "recipe" in network.config:
        found["model_commit"] = commit(network.recipe.files[0])
    return found


def _arithmetic(experiment: Experiment) -> str:
    used = experiment.steps.backend
    text = str(experiment.config.precision)
    if used.precision == "tensorfloat32" and not used.is_cpu:
        text += " with TF32 products"
    return text + (f", on the path of a {used.platform.upper()}" if used.is_emulated else "")


def attention_obstacle(experiment: Experiment) -> str | None:
    """What keeps the model from fused attention. None for a model without our attention."""
    model, network = experiment.config.model, experiment.network
    if "recipe" in model or "attention_dropout" not in model:
        return None
    if not experiment.config.fused_attention:
        return "it needs fused_attention=True"
    sizes = model.width // model.heads, network.layout.window
    window = model.get("reach", 0), model.get("dilation", 1)
    with backend.using(experiment.steps.backend):
        return fused_attention.obstacle(network.dtype, *sizes, *window, model.attention_dropout)


def _attention(experiment: Experiment) -> str | None:
    obstacle = attention_obstacle(experiment)
    if obstacle is None:
        return None
    return f"not fused, since {obstacle}" if obstacle else "fused"


def described(facts: dict[str, Any]) -> str:
    mesh = ", ".join(f"{axis}={size}" for axis, size in facts["mesh"].items())
    state = "split over them" if facts["shard_parameters"] else "copied to each"
    own = f", at commit {facts['model_commit']}" if facts.get("model_commit") else ""
    processes = "1 process" if facts["processes"] == 1 else f"{facts['processes']} processes"
    attention = f" Attention is {facts['attention']}." if facts["attention"] else ""
    return (
        f"Devices: {facts['devices']} x {facts['device_kind']} ({facts['platform']}) in "
        f"{processes}. Mesh: {mesh}, with the parameters {state}.\n"
        f"Model: {facts['model']}{own}, with {facts['parameters']:,} parameters, in batches of "
        f"{facts['batch_size']}.\n"
        f"Arithmetic: {facts['arithmetic']}.{attention}\n"
        f"Code: jaxfill {facts['jaxfill']} at commit {facts['commit'] or 'unknown'}, with JAX "
        f"{facts['jax']}."
    )


def commit(file: Path) -> str:
    """Of the repository that tracks this file, if one does. A venv may lie within another's."""
    git = ("git", "--no-optional-locks", "-C", str(file.parent))
    if not _output(*git, "ls-files", file.name):
        return ""
    is_changed = _output(*git, "status", "--porcelain", "--untracked-files=no")
    return _output(*git, "rev-parse", "--short=12", "HEAD") + ("-dirty" if is_changed else "")


def idle_accelerator() -> str:
    """A warning, if JAX has fallen back to the CPU of a machine that has better."""
    if jax.default_backend() != "cpu":
        return ""
    has_gpu = any(_DEVICES.glob("nvidia[0-9]*")) or "GPU " in _output("nvidia-smi", "-L")
    if not (has_gpu or _has_tpu()):
        return ""
    name, extra = ("GPU", "cuda") if has_gpu else ("TPU", "tpu")
    variables = ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES")
    stated = [f"{key} is {os.environ[key]!r}." for key in variables if key in os.environ]
    advice = f"To use it, run pip install '.[{extra}]' in jaxfill's folder."
    text = f"WARNING: this machine has a {name}, and the training runs on the CPU."
    return "\n".join(["!" * len(text), text, *stated, advice, "!" * len(text)])


def _has_tpu() -> bool:
    """From v5e on, a TPU is a VFIO device. So is any card that is handed to a virtual machine."""
    makers = {path.read_text().strip() for path in _VFIO_DRIVER.glob("*/vendor")}
    is_vfio = any(_DEVICES.glob("vfio/[0-9]*")) and (_GOOGLE in makers or not makers)
    return is_vfio or any(_DEVICES.glob("accel[0-9]*"))


def _output(*command: str) -> str:
    """Nothing, if the program is absent or fails."""
    if not shutil.which(command[0]):
        return ""
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout.strip()
