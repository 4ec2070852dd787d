"""`jaxfill repair` on a folder."""

import json
import re
import sys
from typing import Any

from absl import flags

from jaxfill.adapters.study import Study
from jaxfill.cli import advice
from jaxfill.cli.bar import progress_bar
from jaxfill.core import paths, threads
from jaxfill.core.errors import InputError
from jaxfill.engine.detect import review
from jaxfill.engine.plan import make_plans
from jaxfill.io import formats
from jaxfill.report.printing import say


def repair_study(
    typed: str, values: flags.FlagValues, settings: dict[str, Any], arguments: dict[str, Any]
) -> int:
    """Returns 1 if a recording was skipped."""
    source, out, share = paths.local(typed), paths.local(values.out), _share(values.shard)
    if formats.suffix_of(out) in formats.FORMATS:
        raise InputError(
            f"{source} is a folder, so --out must be one too. Or name a recording in it."
        )
    if values.report not in (None, "each"):
        raise InputError(
            "A folder gets a page for each recording. Ask for them with --report each."
        )
    if values.beats not in (None, "each"):
        raise InputError("A folder gets a table of beats for each recording. Say --beats each.")
    detect = review.chosen(values.detect, arguments["marks"])
    plans = make_plans(
        arguments["method"],
        values.estimate,
        detect,
        values.max_gap,
        values.seed,
        values.min_confidence,
    )
    study = Study(
        source,
        out,
        arguments,
        settings | {"detect": detect},
        plans,
        advice.of(typed, values, arguments, is_study=True),
        values.overwrite,
        values.masks,
        bool(values.report),
        bool(values.beats),
    )
    names, outcomes = study.recordings(), []
    with progress_bar(), threads.limited(values.jobs):
        for count, (log, was_done) in enumerate(study.run(share), 1):
            state = "done before" if was_done else "repaired"
            state = f"skipped: {log['error']}" if "error" in log else state
            say(f"[{count}/{len(names[share])}] {log['input']}: {state}", file=sys.stderr)
            outcomes.append({key: log[key] for key in ("input", "output", "error") if key in log})
    table, page = study.summarise()
    skipped = [outcome for outcome in outcomes if "error" in outcome]
    lines = [f"Repaired {len(outcomes) - len(skipped)} of {len(outcomes)} recordings. See {table}."]
    lines.append(f"{page} ranks them by what needs a look.")
    lines += [f"Skipped {outcome['input']}: {outcome['error']}" for outcome in skipped]
    if study.unlike:
        say(study.unlike, file=sys.stderr)
    described = {"table": str(table), "page": str(page), "recordings": outcomes}
    say(*[json.dumps(described, indent=1)] if values.json else lines)
    return int(bool(skipped))


def _share(shard: str | None) -> slice:
    found = re.fullmatch(r"(\d+)/([1-9]\d*)", shard or "0/1")
    if not found or int(found[1]) > int(found[2]):
        raise InputError(f"--shard is i/n, with i from 0 to n - 1 or from 1 to n, not {shard!r}.")
    # 0 and n are the same share, so that an array may count from either 0 or 1.
    return slice(int(found[1]) % int(found[2]), None, int(found[2]))
