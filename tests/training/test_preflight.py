import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import tiny_config

from jaxfill import cli
from jaxfill.models import fused_attention
from jaxfill.training import preflight

MODEL = """
import os
import jax.numpy as jnp
from flax import nnx
import jaxfill
from jaxfill.configs import base

class Mixing(nnx.Module):
    def __init__(self, channels, *, rngs):
        self.mix = nnx.Linear(channels, channels, rngs=rngs)

    def __call__(self, signal, missing):
        print("a model may print")
        mixed = self.mix(signal.mT).mT
        {fault}
        return mixed

def get_config():
    config = base.defaults(jaxfill.Recipe(Mixing))
    config.steps, config.data.window = 9, 16
    return config
"""


@pytest.mark.slow
def test_it_goes_on_after_a_wrong_result_and_after_a_crash(tmp_path, capfd):
    faults = {
        "wrong": "if mixed.dtype == jnp.bfloat16: mixed = 2 * mixed",
        "fatal": "os._exit(9)",
        "sound": "",
    }
    for name, fault in faults.items():
        (tmp_path / f"{name}.py").write_text(MODEL.format(fault=fault))
    flags = [f"--config={tmp_path / name}.py" for name in faults]
    assert cli.main(["preflight", "--json", *flags]) == 1
    rows = json.loads(capfd.readouterr().out)["rows"]
    found = {(row["config"][-8:-3], row["precision"]): row for row in rows}
    assert {key for key, row in found.items() if not row["failure"]} == {
        ("wrong", "float32"),
        ("sound", "float32"),
        ("sound", "bfloat16"),
    }
    assert "off plain float32" in found["wrong", "bfloat16"]["failure"]
    assert "ended with the code 9" in found["fatal", None]["failure"]
    for key in ("step_seconds", "model_flops_per_second", "memory_bytes", "error"):
        assert found["sound", "bfloat16"][key] > 0


@pytest.mark.slow
def test_a_kernel_that_sees_one_key_too_few_is_found(monkeypatch):
    monkeypatch.setenv("JAXFILL_REHEARSE", "gpu")
    sizes = {"data__window": 64, "model__reach": 5, "model__layers": 1}
    config = tiny_config("vanilla_small", model__attention_dropout=0.1, **sizes)
    with ThreadPoolExecutor(2) as compiler:
        check = preflight.Check(config, compiler)
    rows = list(check.rows(lambda: None))
    assert [(row["precision"], row["attention"], row["failure"]) for row in rows] == [
        ("float32", "plain", None),
        ("bfloat16", "plain", None),
        ("bfloat16", "fused", None),
    ]
    kernel = fused_attention._kernel
    monkeypatch.setattr(fused_attention, "_kernel", lambda *x: kernel(*x[:3], x[3] - 1))
    assert "attention is" in list(check.rows(lambda: None))[-1]["failure"]


def test_a_wrong_name_is_refused_at_once(capsys):
    assert cli.main(["preflight", "--config=bdc", "--config=bdx"]) == 2
    assert "Unknown config 'bdx'" in capsys.readouterr().err
