"""Usage: jaxfill patterns INPUT... --out FILE.csv [flags]

Finds the poor beats of PPG recordings, and writes a pattern of gaps for each five minutes. Train
with them by --config.masks.path, to prepare a model for the way your own device fails.

    jaxfill patterns night.hea --out gaps.csv
"""

from absl import flags

from jaxfill.core import paths
from jaxfill.core.errors import InputError, listing
from jaxfill.report.printing import say


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The CSV file to write.", values)
    flags.DEFINE_string("channel", None, "The PPG's name. By default, every PPG channel.", values)
    flags.DEFINE_boolean("overwrite", False, "Replace an output that exists.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> None:
    if not arguments or not values.out:
        raise InputError(
            "Name recordings and the output, as in: jaxfill patterns a.edf --out a.csv"
        )
    from jaxfill.core import spans
    from jaxfill.data_pipelines.ppg_patterns import patterns
    from jaxfill.io import atomic, read
    from jaxfill.io import patterns as pattern_files

    out = paths.local(values.out)
    atomic.check([out], list(map(paths.local, arguments)), values.overwrite)
    found: list[pattern_files.Pattern | None] = []
    for name in arguments:
        recording = read(name)
        atomic.check_not_input(out, recording.files)
        picks = [index for index, each in enumerate(recording.channels) if each.kind == "ppg"]
        picks = [recording.index(values.channel)] if values.channel else picks
        if not picks:
            raise InputError(
                f"Say with --channel which is the PPG of {name}: {listing(recording.ch_names)}."
            )
        found += [pattern for pick in picks for pattern in patterns(recording, pick)]
    usable = [pattern for pattern in found if pattern]
    if not usable:
        raise InputError("The recordings have no unbroken five minutes with a steady pulse.")
    pattern_files.write(out, usable, values.overwrite)
    share = sum(spans.total(each.gaps) / each.length for each in usable) / len(usable)
    say(
        f"Wrote {len(usable)} patterns to {out}, {share:.1%} missing on average. "
        f"{len(found) - len(usable)} stretches had no steady pulse."
    )
