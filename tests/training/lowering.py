"""Lowers training and validation for CUDA and TPU with their real kernels, on a CPU.

    python tests/training/lowering.py DEVICES [CONFIG:PLATFORM:PRECISION ...]

Without cases it lowers every paper's config for both platforms in both precisions. The tests take a
part of those, since all take minutes.
"""

import itertools
import os
import re
import sys
from dataclasses import replace

import jax
import numpy as np
from jax._src.cudnn import fused_attention_stablehlo as cudnn

from jaxfill.configs import loading
from jaxfill.training import flops, synthetic

KERNELS = {"cuda": "__cudnn$fmhaSoftmaxBackward", "tpu": "splash_mha_dkv"}


def products(jaxpr, repeats=1):
    """The arithmetic of each product, and its equation."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in ("dot_general", "conv_general_dilated"):
            yield repeats * flops.count(jaxpr.replace(eqns=[equation])), equation
        elif name != "pallas_call":
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from products(inner, repeats * equation.params.get("length", 1))


def check(name, platform, precision):
    os.environ["JAXFILL_REHEARSE"] = {"cuda": "gpu"}.get(platform, platform)
    config = loading.load(name, [f"--config.precision={precision}"])
    config.batch_size = max(config.batch_size, jax.device_count())
    fuses = precision == "bfloat16" and "attention_dropout" in config.model
    if fuses:
        config.model.attention_dropout = 0.0
    run = synthetic.experiment(config)
    steps, batch = run.steps, synthetic.batch(run)
    steps.backend = replace(steps.backend, is_emulated=False)
    arguments = steps.abstract, batch, np.zeros(len(batch.signal), np.int8), steps.draw
    scoring = steps.score.trace(steps.abstract.weights, batch, 0, steps.draw)
    scoring.lower(lowering_platforms=(platform,))
    for function in {steps.train, steps.train_at(run.total)}:
        traced = function.trace(*arguments)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert (KERNELS[platform] in text) == fuses
        assert not re.search(r"0x85EBCA6B|2246822507", text), "the CPU's hashed dropout"
        assert len(text) < 20e6
        found = list(products(traced.jaxpr.jaxpr))
        if config.model.get("query_key") == "bdc":
            assert any(e.params.get("feature_group_count") == 8 for _, e in found)
        if precision == "float32":
            assert {str(e.params["precision"][0]) for _, e in found} == {"HIGH"}  # TF32
        else:
            halved = sum(n for n, e in found if all(x.aval.dtype == "bfloat16" for x in e.invars))
            assert halved > 0.9 * sum(n for n, _ in found)
    if fuses and platform == "cuda":
        # Each device's kernel gets that device's windows, and no mask.
        windows = len(batch.signal) // jax.device_count()
        windows *= 2 * config.model.dilation if config.model.get("reach") else 1
        calls = re.findall(r"__cudnn\$fmhaSoftmax\b.*: \((.*?)\) ->", text)
        assert calls
        for operands in calls:
            assert re.findall(r"tensor<(\d+)x", operands) == [str(windows)] * 3


def main(devices, *cases):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(devices))
    # JAX asks the machine for these two while it traces. The answers are an H100's.
    cudnn.check_cudnn_version = lambda: 91300
    cudnn.check_compute_capability = lambda capability: float(capability) <= 9
    papers = [name for name in loading.shipped() if not name.endswith(("smoke", "_small"))]
    every = itertools.product(papers, KERNELS, ("float32", "bfloat16"))
    for case in [each.split(":") for each in cases] or every:
        check(*case)
        print(*case, "lowers", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
