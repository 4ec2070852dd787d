"""What a training step would cost on a pod: an estimate from its code for simulated devices.

python benchmarks/speed/scaling.py
"""

import math
import os
import re
import subprocess
import sys

import jax

from jaxfill.configs import loading
from jaxfill.training import synthetic

# Assumed of one device: round figures for a TPU v4 or an A100 at a third of its peak.
FLOPS_PER_SECOND, BYTES_PER_SECOND = 100e12, 50e9
WINDOWS = {"bdc": 8, "m_cnnae": 24}  # for each device
_EXCHANGE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-start)?\("
)


def compiled_step(name: str, is_sharded: bool) -> jax.stages.Compiled:
    config = loading.load(name)
    config.per_device_batch_size, config.shard_parameters = WINDOWS[name], is_sharded
    experiment = synthetic.experiment(config)
    steps, batch = experiment.steps, synthetic.batch(experiment)
    requests = jax.ShapeDtypeStruct(batch.participant.shape, "int8")
    lowered = steps.train.lower(steps.abstract, batch, requests, steps.draw)
    # The compiler counts no FLOPs in what it hands to a library.
    step: jax.stages.Compiled = lowered.compile({"xla_cpu_experimental_ynn_fusion_type": ""})
    return step


def bytes_sent(program: str, devices: int) -> float:
    """By one device, if the exchanges go round a ring."""
    passes = {"all-reduce": 2, "reduce-scatter": devices}
    total = 0
    for result, kind in _EXCHANGE.findall(program):
        for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result):
            size = math.prod(int(n) for n in shape.split(",") if n) * int(bits or 8) // 8
            total += passes.get(kind, 1) * size
    return total * (devices - 1) / devices


def row(name: str, is_sharded: bool) -> str:
    step, devices = compiled_step(name, is_sharded), jax.device_count()
    flops, memory = dict(step.cost_analysis() or {})["flops"], step.memory_analysis()
    assert memory is not None
    held = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    sent = bytes_sent(step.as_text() or "", devices)
    busy = flops / FLOPS_PER_SECOND
    cells = (
        f"`{name}`" + ", sharded" * is_sharded,
        str(devices),
        f"{flops / 1e9:.0f}",
        f"{held / 1e6:.0f}",
        f"{sent / 1e6:.1f}",
        f"{devices * busy / (busy + sent / BYTES_PER_SECOND):.1f}",
    )
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    if "JAX_NUM_CPU_DEVICES" in os.environ:
        for name, is_sharded in (("bdc", False), ("m_cnnae", False), ("m_cnnae", True)):
            print(row(name, is_sharded), flush=True)
    else:
        print("| Config | Devices | GFLOP | Memory, MB | Sent, MB | Estimated speed-up |")
        print("|---" * 6 + "|", flush=True)
        for count in ("8", "64"):
            simulated = {"JAX_NUM_CPU_DEVICES": count, "JAX_PLATFORMS": "cpu"}
            simulated["JAXFILL_REHEARSE"] = "gpu"
            subprocess.run([sys.executable, __file__], env=os.environ | simulated, check=True)
