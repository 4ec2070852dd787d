"""Usage: jaxfill fit INPUT... --out MODEL [flags]

Fits a model to one or more recordings, or to a study's folder, and stores it with its calibration.
A repair that is given the model applies it, and fits nothing.

    jaxfill fit monday.edf --out model
    jaxfill repair tuesday.edf --method model --out fixed.edf
"""

import json

from absl import flags

from jaxfill.cli import options
from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.core.runtime import reuse_freed_memory
from jaxfill.report.printing import say


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The folder to write.", values)
    options.define_fitting(values)
    options.define_reading(values, detect="obvious")
    flags.DEFINE_boolean("overwrite", False, "Replace a model that exists.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> None:
    if not arguments or not values.out:
        raise InputError("Name the input and the output, as in: jaxfill fit run.edf --out model")
    out, inputs = paths.local(values.out), [paths.local(name) for name in arguments]
    reuse_freed_memory()
    from jaxfill.cli.bar import progress_bar
    from jaxfill.engine.api import fit
    from jaxfill.engine.write.summary import describe_checks
    from jaxfill.io import fitted
    from jaxfill.report import table

    fitted.check_target(out, values.overwrite)
    with progress_bar():
        settings = options.fitting_settings(values) | {"cohort": values.cohort or None}
        settings["history"] = [options.with_stream(name, values) for name in values.history]
        opened = [options.with_stream(path, values) for path in inputs]
        model = fit(opened, **options.for_python(values, settings))
        model.save(out, overwrite=values.overwrite)
    checks = describe_checks([(group, check) for group in model.groups for check in group.checks])
    if values.json:
        say(json.dumps({"output": str(out), "checks": checks, "notes": model.notes}, indent=1))
    else:
        say(f"Fitted {model}.", *table.check_lines(checks), *model.notes, f"Wrote {out}.")
