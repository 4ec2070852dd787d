"""Usage: jaxfill benchmark PROTOCOL --data DIR --out DIR [--methods A,B] [--quick] [flags]

Runs a paper's experiment, and writes results.csv, results.md and plots. The same command resumes,
and with more methods it runs only those. PROTOCOL is one of:

    neural      correlation of filled electrodes, on eegmmidb or prepared ajile12
    decoding    move against rest from filled electrodes, on the same
    pulse       error and beats in wearable gaps, on bidmc, pulseimpute or any prepared ECG or PPG
    diagnosis   a classifier's AUC on filled ECG, and twelve leads at once, on ptbxl
    surrogate   OptSpace's grid and its test against the spline, on a folder of EEG
    erp         evoked responses after rejection, spline and repair, on a folder of EEG

    jaxfill benchmark neural --data eegmmidb --out results --methods gaussian,mine.py:fill --quick
"""

import logging
from pathlib import Path

from absl import flags

from jaxfill.cli.bar import progress_bar
from jaxfill.core import paths
from jaxfill.core.errors import InputError, listing
from jaxfill.core.runtime import cached_compilations, reuse_freed_memory
from jaxfill.evaluation import protocols
from jaxfill.report.printing import say

_OWN_FLAGS = {"classifier": "diagnosis", "patterns": "pulse", "events": "erp", "channels": "erp"}


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "data",
        None,
        "A data set's folder, or one that holds it. A prepared set may be in a bucket.",
        values,
    )
    flags.DEFINE_string("out", None, "The folder for the results.", values)
    flags.DEFINE_list(
        "methods",
        [],
        "Each a method's name (beats, or beats:mode), an export's folder, a config to train, or "
        "module:function of your own. The default depends on the protocol.",
        values,
    )
    flags.DEFINE_boolean("quick", False, "A small part, in about a minute.", values)
    flags.DEFINE_integer(
        "most", None, "At most so many people, signals or draws.", 1, flag_values=values
    )
    flags.DEFINE_integer("seed", 0, "For the masks and for training.", 0, flag_values=values)
    flags.DEFINE_string(
        "classifier", None, "diagnosis: a config or an export (xresnet_small).", values
    )
    flags.DEFINE_string(
        "patterns", None, "pulse: a file of gaps, or the authors' folder of them.", values
    )
    flags.DEFINE_list("events", [], "erp: the events' names (the commonest).", values)
    flags.DEFINE_list("channels", [], "erp: those to average (the hindmost quarter).", values)


def run(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1 or not values.data or not values.out:
        raise InputError(
            "Name a protocol, its data and a folder, as in: jaxfill benchmark neural --data "
            "eegmmidb --out results. Write lists without spaces."
        )
    if foreign := [
        f"--{k}" for k, owner in _OWN_FLAGS.items() if values[k].present and owner != arguments[0]
    ]:
        raise InputError(f"{arguments[0]} takes no {listing(foreign)}.")
    reuse_freed_memory()
    from jaxfill.evaluation import results
    from jaxfill.evaluation.benchmark import Settings
    from jaxfill.io import buckets

    logging.getLogger("absl").setLevel(logging.ERROR)
    data = buckets.locate(values.data)
    settings = Settings(
        arguments[0],
        str(data.resolve() if isinstance(data, Path) else data),
        values.quick,
        values.seed,
        values.most,
        values.classifier,
        values.patterns,
        tuple(values.events),
        tuple(values.channels),
    )
    out = paths.local(values.out).absolute()
    with cached_compilations(), progress_bar(in_logs=True):
        bench = protocols.run(settings, out, values.methods)
    say(
        f"{results.write(bench)}\n\nWrote {results.CSV}, {results.MARKDOWN} and plots to "
        f"{values.out}."
    )
