"""Channels that were never recorded. To the engine, each is one more dead channel."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfill.core import labels, montage, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Channel, Position, Recording, WidenedSource
from jaxfill.io import positions
from jaxfill.io.mne.added import projector_notes
from jaxfill.io.mne.objects import MneSource

Add = str | Sequence[str] | Mapping[str, Any] | None
Wanted = dict[str, np.ndarray | None]

_UNITS = (1, 1e-3, 1e-2, 1e-6)  # in which a position may be given, in metres


def wanted(add: Add) -> Wanted:
    """Each name, with its position if the user gave one."""
    if add is None:
        return {}
    names = add if isinstance(add, Iterable) and not isinstance(add, str) else [add]
    given = list(add.items()) if isinstance(add, Mapping) else [(name, None) for name in names]
    if not all(isinstance(name, str) and name.strip() for name, _ in given):
        raise InputError(
            f"`add` is {add!r}. Give it a name, a list of names, or a dict of positions by name."
        )
    return {name.strip(): _as_point(name, place) for name, place in given}


def without(bads: Sequence[str], add: Add, names: list[str]) -> list[str]:
    """One site's bad channel may be one that another site never had."""
    absent = [name for name in wanted(add) if not labels.matches(name, names)]
    return [name for name in bads if not labels.matches(name, absent)]


def rows_beside(add: Add, names: Sequence[str], count: int) -> list[str] | None:
    """A model's `names` without those to add, if an array of `count` rows has just the rest."""
    rest = without(names, add, [])
    return rest if len(rest) == count else None


def widened(recording: Recording, add: Add) -> Recording:
    """With those of the wanted channels that it lacks, after its own."""
    count, present = len(recording.channels), []
    for name, place in wanted(add).items():
        label = _against_the_common_electrode(name, recording)
        if found := labels.matches(name, recording.ch_names) or labels.matches(
            label, recording.ch_names
        ):
            present += [name] * (found[0] < count)
        else:
            new = _channel(recording, label, place)
            recording = replace(recording, channels=(*recording.channels, new))
    new_channels = recording.channels[count:]
    notes = [f"The recording has {listing(present)} already, so that was not added."] * bool(
        present
    )
    if not new_channels:
        return replace(recording, notes=(*recording.notes, *notes))
    notes.append(
        f"Added channels ({listing((c.name for c in new_channels), 40)}) were never recorded. "
        "They are estimates throughout, and tell nothing that the others do not."
    )
    if isinstance(recording.stored, MneSource):
        notes += projector_notes(recording.stored.instance.info, recording)
    whole = {at: spans.as_spans([0, c.n_samples]) for at, c in enumerate(new_channels, count)}
    layout = recording.layout or ()
    return replace(
        recording,
        source=WidenedSource(recording.stored, recording.n_stored),
        marked={**recording.marked, **whole},
        layout=(layout[0], len(recording.channels), layout[2]) if len(layout) == 3 else None,
        notes=(*recording.notes, *notes),
    )


def require_known(recording: Recording, elsewhere: Sequence[Sequence[str]]) -> None:
    """Refuses an added channel that nothing ties to the others.

    `elsewhere` has the channel names of each history and of a fitted model.
    """
    for channel in recording.channels[recording.n_stored :]:
        if any(labels.matches(channel.name, list(names)) for names in elsewhere):
            continue
        others = [c for c in recording.channels[: recording.n_stored] if c.kind == channel.kind]
        if why := _why_unknown(channel, others):
            raise InputError(f"{channel.name} cannot be added: {why}, or a history that has it.")


def _why_unknown(channel: Channel, others: Sequence[Channel]) -> str:
    if channel.kind in labels.HEART_KINDS:
        leads = labels.standard_leads([c.name for c in (channel, *others)])
        why = "only one of the 12 standard leads follows from others. Give the leads those names"
        return "" if channel.kind == "ecg" and 0 in leads and len(leads) > 1 else why
    if not any(c.position or c.poles for c in others):
        return "none of the recording's channels has a position. Give `positions` (--positions)"
    if channel.position or channel.poles:
        return ""
    how = "Give its position, in `positions` (--positions) or as add={NAME: (x, y, z)}"
    if channel.kind == "ieeg":
        return f"the place of an intracranial contact does not follow from its name. {how}"
    find = positions.finder(positions.standard_places())
    if find(channel.name) or positions.poles_of(channel.name, find):
        return f"too few electrodes have a position to tell where it lies among them. {how}"
    return f"its name is not among the 10-05 electrodes. Check the spelling. {how}"


def _as_point(name: str, place: Any) -> np.ndarray | None:
    if place is None:
        return None
    try:
        point = np.array(place, float)
    except (TypeError, ValueError):
        point = np.zeros(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError(f"The position of {name} must be three numbers, not {place!r}.")
    return point


def _against_the_common_electrode(name: str, recording: Recording) -> str:
    """Beside `C3-Cz` and `P3-Cz`, `Fz` is `Fz-Cz`."""
    common = montage.common_cathode(recording.ch_names)
    if not common or labels.sides(name) or labels.standard_leads([name]):
        return name
    return name if labels.electrode(name) == labels.electrode(common) else f"{name}-{common}"


def _channel(recording: Recording, name: str, point: np.ndarray | None) -> Channel:
    picks = _group(recording, name, point is not None)
    group = [recording.channels[pick] for pick in picks]
    unit = Counter(channel.unit for channel in group).most_common(1)[0][0]
    like = min(picks, key=lambda at: (recording.channels[at].unit != unit, at in recording.marked))
    model = recording.channels[like]
    new = Channel(name, model.kind, model.sfreq, model.n_samples, unit, like=like)
    if model.kind in labels.HEART_KINDS:
        return new
    _check_montage(name, group, point is not None)
    standard = positions.standard_places_for(recording) if model.kind == "eeg" else None
    finders = positions.finder(recording.sites), positions.finder(standard or {})

    def find(electrode: str) -> Position | None:
        known = (
            pole
            for channel in group
            for side, pole in zip(
                labels.sides(channel.name) or (), channel.poles or (), strict=False
            )
            if labels.electrode(side) == labels.electrode(electrode)
        )
        return finders[0](electrode) or next(known, None) or finders[1](electrode)

    new = replace(new, name=_label(name, group))
    if not any(channel.position or channel.poles for channel in group):
        return new
    if labels.derivation(name):
        return replace(new, poles=positions.poles_of(name, find))
    return replace(new, position=find(name) if point is None else _in_metres(point, group))


def _group(recording: Recording, name: str, has_position: bool) -> list[int]:
    """The recorded channels that the new one joins."""
    channels = recording.channels[: recording.n_stored]
    is_lead = bool(labels.standard_leads([name])) and not has_position
    order = ["eeg", "ieeg"] if labels.is_scalp(name) else ["ieeg", "eeg"]
    order = ["ecg", *order, "ppg"] if is_lead else [*order, *labels.HEART_KINDS]
    if labels.kind_of(name) in labels.HEART_KINDS:
        order = [str(labels.kind_of(name))]
    groups = [[at for at in picks if at < len(channels)] for picks in recording.groups()]
    for kind in order:
        if own := [picks for picks in groups if channels[picks[0]].kind == kind]:
            return max(own, key=len)
    raise InputError(
        f"{name} cannot be added: the recording has no {order[0].upper()} to estimate it from."
    )


def _check_montage(name: str, group: Sequence[Channel], has_position: bool) -> None:
    bipolar = [channel.name for channel in group if labels.derivation(channel.name)]
    if not labels.derivation(name):
        if 2 * len(bipolar) > len(group):
            raise InputError(
                f"{name} cannot be added: the montage is bipolar, so no single electrode's signal "
                f"is known. Name a derivation, in the manner of {bipolar[0]}."
            )
    elif not bipolar:
        raise InputError(
            f"{name} cannot be added: it is a derivation, and the montage is referential. Add "
            "those of its electrodes that are absent, and subtract one from the other."
        )
    elif has_position:
        raise InputError(
            f"{name} is a derivation, and has no one position. Place its two electrodes with "
            "`positions` (--positions)."
        )


def _label(name: str, group: Sequence[Channel]) -> str:
    """A label that has a style of its own keeps it."""
    electrodes = (labels.derivation(name) and labels.sides(name)) or (name,)
    is_bare = "-".join(map(montage.spelling, electrodes)) == name
    if not is_bare or not (labels.is_scalp(name) or labels.stem(name)):
        return name
    standard = positions.standard_places() if group[0].kind == "eeg" else ()
    usual = {electrode.lower(): electrode for electrode in standard}
    names = [channel.name for channel in group if channel.like is None]
    return montage.styled(electrodes, names, lambda each: usual.get(each.lower(), each))


def _in_metres(point: np.ndarray, group: Sequence[Channel]) -> Position | None:
    """Of the units of length, the one that puts it about as far out as the other electrodes."""
    typical = np.median([math.hypot(*c.position) for c in group if c.position] or [0.1])
    size = float(np.linalg.norm(point))
    factor = min(_UNITS, key=lambda f: abs(np.log(f * size / typical))) if size and typical else 1
    return positions.as_position(factor * point)
