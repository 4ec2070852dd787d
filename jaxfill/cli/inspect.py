"""Usage: jaxfill inspect INPUT [flags]

Says what a recording holds and what is wrong with it. Nothing is written.

    jaxfill inspect run.edf
"""

import json

from absl import flags

from jaxfill.cli import options
from jaxfill.core.errors import require_choice


def define(values: flags.FlagValues) -> None:
    options.define_reading(values, detect="artifacts")


def run(values: flags.FlagValues, arguments: list[str]) -> None:
    path = options.one_input("inspect", arguments)
    from jaxfill.cli.bar import progress_bar
    from jaxfill.detect import LEVELS, survey
    from jaxfill.engine import inputs
    from jaxfill.engine.summary import describe_damage
    from jaxfill.report import table

    require_choice("detect", values.detect, LEVELS)
    with progress_bar():
        recording = inputs.prepare(path, values.sfreq, options.kind(values), None, None, None, ())
        description = describe_damage(recording, survey(recording, values.detect))
    description["input"] = arguments[0]
    print(json.dumps(description, indent=1) if values.json else table.render_damage(description))
