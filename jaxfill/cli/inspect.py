"""Usage: jaxfill inspect INPUT [--out MARKS] [flags]

Says what is wrong with a recording or a study, and changes neither. With --out it writes a row for
each finding, which you can edit and give to `jaxfill repair --marks`.

    jaxfill inspect run.edf
    jaxfill inspect study --out marks.tsv
"""

import json
import sys
from pathlib import Path
from typing import Any

from absl import flags

from jaxfill.cli import options
from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.report.printing import say


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The table of marks to write: .tsv or .csv.", values)
    options.define_reading(values, detect="artifacts")
    options.define_channels(values)
    options.define_keep(values)
    flags.DEFINE_string("method", "auto", "A fitted model's folder, to detect by it.", values)
    flags.DEFINE_boolean(
        "suspect", False, "Also list what stands out but may be signal, as rows to keep.", values
    )
    flags.DEFINE_boolean("overwrite", False, "Replace a table that exists.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> int:
    """Returns 1 if a recording of a study was skipped."""
    path = options.one_input("inspect", arguments)
    out = paths.local(values.out) if values.out else None
    from jaxfill.adapters import other_inputs, review
    from jaxfill.cli.bar import progress_bar
    from jaxfill.io import review as tables
    from jaxfill.report import table

    model = review.fitted(values.method, values.detect)
    is_study = review.is_folder(path)
    members = list(review.recordings(path)) if is_study else [("", path)]
    inputs = [file for _, each in members for file in other_inputs.files_by_name(each)]
    inputs += other_inputs.files({"positions": values.positions, "method": model})
    if out:
        tables.check_output(out, inputs, values.overwrite)
    rows, described = [], []
    with progress_bar():
        for name, each in members:
            try:
                recording, description = _examined(each, values, model)
            except InputError as error:
                if not is_study:
                    raise
                described.append({"input": name, "error": str(error)})
                say(f"Skipped {name}: {error}", file=sys.stderr)
                continue
            described.append(description | {"input": name or arguments[0]})
            rows += review.rows(name, recording, description, values.suspect) if out else []
    if out:
        tables.write(out, tables.as_frame(rows, values.detect), inputs, values.overwrite)
    if values.json:
        say(json.dumps({"recordings": described} if is_study else described[0], indent=1))
    else:
        say(table.render_study_damage(described) if is_study else table.render_damage(*described))
        if out:
            say(f"Wrote {len(rows)} marks to {out}. Edit them, and give them to repair --marks.")
    return int(any("error" in each for each in described))


def _examined(path: Path, values: flags.FlagValues, model: Any) -> tuple[Any, Any]:
    from jaxfill.adapters import review

    bads, keep = options.names(values.bads), options.names(values.keep)
    return review.examined(
        options.with_stream(path, values),
        values.sfreq,
        bads,
        keep,
        values.detect,
        values.jobs,
        model,
        kind=options.kind(values),
        positions=values.positions,
    )
