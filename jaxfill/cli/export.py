"""Usage: jaxfill export --workdir DIR --out DIR [flags]

Writes a trained model as a folder that stands alone, and that `jaxfill repair --method` takes.

    jaxfill export --workdir runs/first --out model
"""

import logging

from absl import flags

from jaxfill.core.errors import InputError
from jaxfill.report.printing import say


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run's folder; also gs:// or s3://.", values)
    flags.DEFINE_string("out", None, "The folder to write; also gs:// or s3://.", values)
    flags.DEFINE_string("checkpoint", "best", "best (default), by validation, or latest.", values)
    flags.DEFINE_string(
        "recipe",
        None,
        "The config file of your own model, to write its program anew. By default the export takes "
        "the one that the run has kept.",
        values,
    )
    flags.DEFINE_boolean("overwrite", False, "Replace an export that exists.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> None:
    if arguments or not values.workdir or not values.out:
        raise InputError("Name the run and the output, as in --workdir runs/smoke --out model.")
    from jaxfill.configs import loading
    from jaxfill.training.export import export

    logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of much that is in order
    recipe = loading.recipe(values.recipe) if values.recipe else None
    step = export(values.workdir, values.out, values.checkpoint, values.overwrite, recipe)
    say(f"Wrote the model of step {step} to {values.out}.")
