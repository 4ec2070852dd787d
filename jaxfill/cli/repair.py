"""Usage: jaxfill repair INPUT --out OUTPUT [flags]

Fills the gaps of a recording and writes a copy in which each filled span is annotated. Given a
folder, it does so for every recording in it, and resumes where it stopped.

    jaxfill repair run.edf --bads Cz,C3 --out fixed.edf --report fixed.html
    jaxfill repair study --out repaired --marks marks.tsv
"""

import json
from pathlib import Path
from typing import Any

from absl import flags

from jaxfill.cli import options
from jaxfill.core import paths, threads
from jaxfill.core.errors import InputError
from jaxfill.core.notes import added, coded
from jaxfill.core.runtime import exit_without_collecting, reuse_freed_memory
from jaxfill.report.printing import say


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "out",
        None,
        "The file to write, whose extension picks the format; or a folder, for a folder.",
        values,
    )
    options.define_fitting(values)
    flags.DEFINE_string(
        "marks",
        None,
        "A reviewed table from `jaxfill inspect --out`. Its rows are repaired beside the file's "
        "own marks, and nothing more is detected unless you give --detect.",
        values,
    )
    options.define_keep(values)
    flags.DEFINE_multi_string(
        "add",
        [],
        "Channels to create, as in Fz,Oz or F7-T7, unless the recording has them. A name that is "
        "not standard needs a place in --positions.",
        values,
    )
    flags.DEFINE_string(
        "estimate",
        None,
        "sample (default for EEG) is a draw that keeps power and coherence; mean has the least "
        "error; mode (default for the heart) has beats at full height.",
        values,
    )
    options.define_reading(values, detect=None)
    flags.DEFINE_float(
        "max_gap",
        None,
        "Seconds. A longer loss of every related channel is left missing; inf fills everything.",
        flag_values=values,
    )
    flags.DEFINE_float(
        "min_confidence",
        None,
        "From 0 to 1. A gap is left missing if its fill would restore a smaller share of an EEG, "
        "or have a beat that is less sure. The default is 0.3 for EEG and 0.5 for the heart, "
        "unless you name a method.",
        flag_values=values,
    )
    flags.DEFINE_string(
        "beats",
        None,
        "Write every heartbeat, observed or restored: a .tsv or .csv table, or WFDB annotations "
        "such as fixed.qrs. For a folder, `each` writes a table beside each output.",
        values,
    )
    flags.DEFINE_string(
        "report",
        None,
        "An HTML page to write. For a folder, `each` writes one beside each output, and "
        "summary.html links to them.",
        values,
    )
    flags.DEFINE_boolean(
        "masks", False, "Also write NAME_masks.npz: what was filled, and its std.", values
    )
    flags.DEFINE_string("shard", None, "i/n: repair only the ith of n shares of a folder.", values)
    flags.DEFINE_boolean("overwrite", False, "Replace an output that exists.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> int:
    path = options.one_input("repair", arguments)
    if not values.out:
        raise InputError("Name the output, as in --out fixed.edf.")
    others = (values.positions, values.marks, *values.history, *values.cohort)
    for name in (values.out, values.report, values.beats, *others):
        paths.refuse_address(name)
    reuse_freed_memory()
    exit_without_collecting()
    from jaxfill.io import formats

    if path.is_dir() and not formats.is_bundle(path):
        from jaxfill.cli.study import repair_study

        return repair_study(arguments[0], values, _settings(values), _arguments(values))
    if values.shard:
        raise InputError(f"--shard splits a folder, and {path} is one recording.")
    from jaxfill.cli.bar import progress_bar
    from jaxfill.report import table

    out = paths.local(values.out)
    with progress_bar():
        summary = _repair_file(arguments[0], out, values) | {
            "input": arguments[0],
            "output": str(out),
        }
    written = " and ".join(filter(None, (str(out), values.report, values.beats)))
    say(
        json.dumps(summary, indent=1)
        if values.json
        else f"{table.render(summary)}\nWrote {written}."
    )
    return 0


def _repair_file(source: str, out: Path, values: flags.FlagValues) -> dict[str, Any]:
    """Refuses before the work what could not be written after it. Returns the summary."""
    from jaxfill import io
    from jaxfill.adapters import other_inputs
    from jaxfill.cli import advice
    from jaxfill.engine.api import repair
    from jaxfill.engine.write.result import labelled_beats_of, repaired_of
    from jaxfill.io import beats, side_files
    from jaxfill.report import page

    report = paths.local(values.report) if values.report else None
    if report and report.resolve() == out.resolve():
        raise InputError(f"--out and --report both name {out}. Give each a file of its own.")
    arguments = _arguments(values)
    stream = arguments.pop("stream", None)
    recording = io.read(source, values.sfreq, stream=stream)
    arguments["history"] = other_inputs.open_history(values.history, recording, stream)
    others = [*other_inputs.files(arguments), *getattr(arguments["marks"], "files", ())]
    io.check_output(
        out, other_inputs.with_added(recording, arguments), values.overwrite, values.masks, others
    )
    if report:
        page.check_output(report, [*recording.files, *others], values.overwrite)
    listed = paths.local(values.beats) if values.beats else None
    if listed:
        if listed.resolve() == out.resolve():
            raise InputError(f"--out and --beats both name {out}. Give each a file of its own.")
        # A copy in the same format takes along the files beside the input, such as annotations.
        parts = [out.with_suffix(file.suffix).resolve() for file in recording.files]
        if out.suffix == recording.files[0].suffix and listed.resolve() in parts:
            raise InputError(
                f"{listed} will be the copy of the recording's own {listed.suffix} file. Give "
                f"--beats another name, such as {listed.with_suffix('.beats')}."
            )
        whole = other_inputs.with_kinds(recording, arguments)
        beats.check_output(listed, whole, [*recording.files, *others], values.overwrite)
    result = repair(recording, **arguments)
    repaired, texts = repaired_of(result), dict[Path, str | bytes]()
    if report:
        commands = advice.of(source, values, arguments, is_study=False)
        text = page.render(repaired, result.summary, result.gaps, commands)
        texts[report] = side_files.signed(text, report, out)
    if listed:
        texts[listed] = beats.encoded(listed, labelled_beats_of(result), repaired.original)
    with threads.limited(values.jobs):
        notes = io.write(out, repaired, values.overwrite, others, values.masks, texts=texts)
    return added(result.summary, coded("output", notes))


def _settings(values: flags.FlagValues) -> dict[str, Any]:
    max_gap = None if values.max_gap is None else str(values.max_gap)  # JSON has no inf
    settings = options.fitting_settings(values) | {"estimate": values.estimate, "max_gap": max_gap}
    # Left out unless they are given, so that a study from before these flags still resumes.
    later = {
        "add": options.names(values.add),
        "stream": values.stream,
        "cohort": values.cohort,
        "keep": options.names(values.keep),
        "marks": bool(values.marks),  # a study's log notes each recording's own rows
    }
    if values.min_confidence is not None:
        settings["min_confidence"] = values.min_confidence
    return settings | {name: value for name, value in later.items() if value}


def _arguments(values: flags.FlagValues) -> dict[str, Any]:
    from jaxfill.engine import plan
    from jaxfill.engine.detect import marks

    arguments = options.for_python(values, _settings(values))
    return arguments | {
        "method": plan.opened(arguments["method"]),  # once for all the recordings of a study
        "max_gap": values.max_gap,
        "marks": marks.opened(values.marks) if values.marks else None,
    }
