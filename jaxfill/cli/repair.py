"""Usage: jaxfill repair INPUT --out OUTPUT [flags]

Fills the gaps of a recording and writes a copy in which each filled span is annotated.

    jaxfill repair run.edf --bads Cz,C3 --out fixed.edf
"""

import json
from pathlib import Path

from absl import flags

import jaxfill
from jaxfill.cli.cache import cache_compilations
from jaxfill.errors import InputError, listing


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The file to write (.edf or .hea).", values)
    flags.DEFINE_multi_string("bads", [], "Channels that are lost altogether, as in Cz,C3.", values)
    flags.DEFINE_string(
        "method",
        "auto",
        "auto (default), gaussian, beats, optspace, spline, neighbours, regression, linear, mean, "
        "zero, fft, knn, factorization, or the folder of an exported model.",
        values,
    )
    flags.DEFINE_string(
        "participant",
        None,
        "Whose layers of an exported M-CNNAE to use. By default, those that fit best.",
        values,
    )
    flags.DEFINE_string(
        "detect",
        "obvious",
        "obvious (default) finds flat, held and railed stretches; marked takes only --bads and the "
        "file's own marks.",
        values,
    )
    flags.DEFINE_string(
        "estimate",
        None,
        "mean (default for EEG) has the least error; mode (default for ECG and PPG) has beats at "
        "full height; sample keeps the spectrum and the rank.",
        values,
    )
    flags.DEFINE_list("kind", None, "eeg, ieeg, ecg or ppg, or one kind for each channel.", values)
    flags.DEFINE_float(
        "sfreq", None, "The rate in Hz; it must agree with the file's.", flag_values=values
    )
    flags.DEFINE_string("positions", None, "A montage's name, or a file of positions.", values)
    flags.DEFINE_multi_string(
        "history", [], "An earlier recording of the same sensors; may repeat.", values
    )
    flags.DEFINE_float(
        "max_gap",
        None,
        "Seconds (default 1, or 10 for ECG and PPG). A longer loss of every related channel is "
        "left missing; inf fills everything.",
        flag_values=values,
    )
    flags.DEFINE_integer("seed", 0, "For the self-check and for draws.", flag_values=values)
    flags.DEFINE_boolean("json", False, "Print the summary as JSON.", values)
    flags.DEFINE_boolean("overwrite", False, "Replace an output that exists.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1:
        given = f"{len(arguments)}: {listing(arguments)}" if arguments else "none"
        raise InputError(
            f"repair takes one input file, but got {given}. Write lists without spaces, as in "
            "--bads Cz,C3."
        )
    if not values.out:
        raise InputError("Name the output, as in --out fixed.edf.")
    from rich.console import Console

    from jaxfill import io
    from jaxfill.report import table

    recording, out = io.read(arguments[0]), Path(values.out).expanduser()
    io.check_output(out, recording, values.overwrite)
    cache_compilations()
    method = (
        jaxfill.load(values.method, values.participant) if values.participant else values.method
    )
    with Console(stderr=True).status("Repairing. The first run on a montage also compiles."):
        result = jaxfill.repair(
            recording,
            values.sfreq,
            kind=values.kind[0] if values.kind and len(values.kind) == 1 else values.kind,
            positions=values.positions,
            bads=[
                name.strip() for names in values.bads for name in names.split(",") if name.strip()
            ],
            history=values.history,
            method=method,
            estimate=values.estimate,
            detect=values.detect,
            max_gap=values.max_gap,
            seed=values.seed,
        )
        notes = [*result.summary["notes"], *result.save(out, overwrite=values.overwrite)]
    summary = result.summary | {"notes": notes, "input": arguments[0], "output": str(out)}
    print(
        json.dumps(summary, indent=1) if values.json else f"{table.render(summary)}\nWrote {out}."
    )
