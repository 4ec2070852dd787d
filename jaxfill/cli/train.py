"""Usage: jaxfill train --config FILE --workdir DIR [--config.KEY=VALUE ...]

Trains a model. The same command resumes from the latest checkpoint. SIGTERM, SIGHUP, Ctrl-C
or a closed pipe saves and exits with 143. A loss that is not finite exits with 1, a crash with 70,
a bucket that cannot be reached with 75, and a run that makes no progress with 124.

    jaxfill train --config smoke --workdir runs/smoke --config.steps=50
"""

import logging
import os
import sys

from absl import flags

from jaxfill.core.errors import InputError
from jaxfill.core.runtime import cached_compilations, reuse_freed_memory


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("config", None, "A config file, or the name of one that ships.", values)
    flags.DEFINE_string(
        "workdir", None, "The folder for checkpoints and metrics; also gs:// or s3://.", values
    )
    flags.DEFINE_boolean("profile", False, "Profile five steps, for TensorBoard.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> int:
    if not values.config or not values.workdir:
        raise InputError("Name a config and a folder, as in --config smoke --workdir runs/smoke.")
    reuse_freed_memory()
    import jax

    from jaxfill.configs import loading
    from jaxfill.io import buckets
    from jaxfill.training import cluster, loop
    from jaxfill.training.halt import Unfailing

    loaded = loading.load(values.config, arguments)
    logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of much that is in order
    try:
        workdir = buckets.locate(values.workdir)
        # JAX opens its cache itself, and needs the client to be set up.
        if buckets.is_remote(cache := jax.config.values["jax_compilation_cache_dir"]):
            buckets.locate(cache)
        cluster.join()
        with cached_compilations():
            outcome = loop.train(loaded, workdir, values.profile)
    except buckets.Unreachable as error:
        Unfailing(sys.stderr).write(f"jaxfill: {error}\n")
        return os.EX_TEMPFAIL
    best = f" The best is that of step {outcome.best}." if outcome.best else ""
    kept = f"The checkpoint of step {outcome.latest} is kept." if outcome.latest else ""
    code, message = {
        "finished": (0, f"Trained to step {outcome.step}. The checkpoints are in {workdir}.{best}"),
        "interrupted": (143, f"Saved at step {outcome.step}. The same command resumes."),
        "diverged": (
            1,
            f"jaxfill: the loss or its gradient is not finite at step {outcome.step}. Try a lower "
            f"optimiser.learning_rate, or optimiser.clip. {kept}",
        ),
    }[outcome.ending]
    if jax.process_index() == 0:
        Unfailing(sys.stderr if code else sys.stdout).write(message + "\n")
    return code
