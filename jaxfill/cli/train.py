"""Usage: jaxfill train --config FILE --workdir DIR [--config.KEY=VALUE ...]

Trains a model. The same command resumes from the latest checkpoint. SIGTERM or Ctrl-C saves and
exits with 143; a loss that is not finite exits with 1.

    jaxfill train --config smoke --workdir runs/smoke --config.steps=50
"""

import logging
import sys

from absl import flags

from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.core.runtime import cached_compilations, reuse_freed_memory


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("config", None, "A config file, or the name of one that ships.", values)
    flags.DEFINE_string("workdir", None, "The folder for checkpoints and metrics.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> int:
    if not values.config or not values.workdir:
        raise InputError("Name a config and a folder, as in --config smoke --workdir runs/smoke.")
    workdir = paths.local(values.workdir)
    reuse_freed_memory()
    import jax

    from jaxfill.configs import loading
    from jaxfill.training import cluster, loop

    loaded = loading.load(values.config, arguments)
    logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of much that is in order
    cluster.join()
    with cached_compilations():
        outcome = loop.train(loaded, workdir)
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
        print(message, file=sys.stderr if code else sys.stdout)
    return code
