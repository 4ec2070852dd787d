"""The earlier recordings from which one recording of a study learns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfill.adapters import other_inputs
from jaxfill.core import labels, montage, spans
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.engine.fit.model import Model
from jaxfill.engine.read import added, inputs
from jaxfill.io.bids import read as bids

_MOST_RUNS = 2


def choose(
    source: Path, name: Path, recording: Recording, names: list[Path], options: Mapping[str, Any]
) -> list[Recording]:
    """Those that the user names, or else the person's other runs in a BIDS data set.

    `bads` holds for every recording of the study, so also for one that serves as a history. One
    from elsewhere may be of a time when those channels were good.
    """
    bads = added.without(options.get("bads", ()), options.get("add"), recording.ch_names)
    absent = [name for name in options.get("bads", ()) if name not in bads]
    if given := options.get("history"):
        own = {(source / other).resolve() for other in names}
        return [
            _without(bads, absent, past, recording) if past.files[0].resolve() in own else past
            for past in other_inputs.open_history(given, recording, options.get("stream"))
        ]
    if isinstance(options.get("method"), Model) or not (source / bids.DESCRIPTION).exists():
        return []
    # The runs are compared by the kinds that the user states.
    present = inputs.prepare(recording, None, options.get("kind"), None, None, None, bads)
    found: list[Recording] = []
    for other in _other_runs(name, names):
        try:
            found += inputs.prepare_history(source / other, present)
        except InputError:
            continue
        if len(found) == _MOST_RUNS:
            break
    return [_without(bads, absent, past, recording) for past in found]


def _other_runs(name: Path, names: list[Path]) -> list[Path]:
    """The nearest first, and before all those of the same session."""
    who = bids.entities(name)["sub"]
    theirs = [
        other
        for other in names
        if bids.entities(other)["sub"] == who and bids.modality(other) == bids.modality(name)
    ]
    at = theirs.index(name)
    return sorted(
        theirs, key=lambda o: (o != name, o.parent != name.parent, abs(theirs.index(o) - at))
    )[1:]


def _without(
    bads: Sequence[str], absent: Sequence[str], past: Recording, present: Recording
) -> Recording:
    same, marked = inputs.counterparts(present, past), dict(past.marked)
    lost = [same[at] for name in bads for at in montage.channels_of(name, present.ch_names)]
    # A channel that is added here may be a bad one there.
    lost += [at for name in absent for at in labels.matches(name, past.ch_names)]
    for index in lost:
        if index is not None:
            marked[index] = spans.as_spans([0, past.channels[index].n_samples])
    return replace(past, marked=marked)
