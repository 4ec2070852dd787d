import os
import subprocess
import sys

import pytest


def run(program, **settings):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment | settings)


@pytest.mark.parametrize("before", ["import jax", ""])
def test_jax_knows_the_pytrees_whichever_was_imported_first(before):
    run(f"""
{before}
import sys
import numpy as np
from jaxfill.methods.gaussian.levels import Levels
assert ("jax" in sys.modules) == {bool(before)}
levels = Levels(np.eye(2), 3.0)
import jax
assert jax.jit(lambda own: own.unit * own.covariance.sum())(levels) == 6
""")


def test_a_repair_that_imports_jax_on_its_way_caches_what_it_compiles(tmp_path):
    program = """
import sys
from concurrent.futures import ThreadPoolExecutor
from jaxfill.core import late, runtime
with runtime.repairing, ThreadPoolExecutor(2) as pool:
    assert "jax" not in sys.modules
    uses = lambda: late.jnp.ones(3).sum(), lambda: late.jit(lambda x: x + 2)(1.0)
    assert [each.result() for each in list(map(pool.submit, uses))] == [3, 3]
assert not late.jax.config.values["jax_compilation_cache_dir"]
"""
    run(program, XDG_CACHE_HOME=str(tmp_path))
    assert list(tmp_path.glob("jaxfill/*lambda*-cache"))
