"""The commands that a page prints, with which its reader overrules a finding."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from absl import flags

from jaxfill.cli import inspect as inspect_command
from jaxfill.engine.detect import review
from jaxfill.engine.fit.model import Model
from jaxfill.report.page import Advice

_NOT_AGAIN = ("detect", "marks", "overwrite", "shard", "json")
_MARKS = "marks.tsv"


def of(
    source: str, values: flags.FlagValues, arguments: Mapping[str, Any], is_study: bool
) -> Advice:
    """`source` is the input as it was typed. `arguments` are those of `repair`."""
    source, inspect = f"./{source}" if source.startswith("-") else source, ""
    detect = review.chosen(values.detect, arguments["marks"])
    if not values.marks:
        inspect_command.define(known := flags.FlagValues())
        # Of all methods, only a fitted model takes part in detection.
        own = ("out", *_NOT_AGAIN, *["method"] * (not isinstance(arguments["method"], Model)))
        same = _given(values, (name for name in known if name in values and name not in own))
        listed = ["--detect", detect, "--suspect", "--out", _MARKS]
        inspect = shlex.join(["jaxfill", "inspect", source, *same, *listed])
    again = _given(values, (name for name in values if name not in _NOT_AGAIN))
    again += ["--marks", values.marks or _MARKS]
    # A study that had marks redoes just the recordings whose rows have changed.
    is_resumed = is_study and values.marks and detect == "marked"
    again += [] if is_resumed else ["--overwrite"]
    return Advice(inspect, shlex.join(["jaxfill", "repair", source, *again]))


def _given(values: flags.FlagValues, names: Iterable[str]) -> list[str]:
    words = []
    for flag in (values[name] for name in names if values[name].value != values[name].default):
        value = ",".join(flag.value or ()) if flag.name == "kind" else flag.value
        for each in value if isinstance(value, list) else [value]:
            words += [f"--{flag.name}"] if flag.boolean else [f"--{flag.name}", str(each)]
    return words
