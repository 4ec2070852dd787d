"""Turn whatever the user passes into a checked `Recording`."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import mne
import numpy as np

from jaxfill import io
from jaxfill.core import kinds, labels, montage, spans
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.recording import Recording, flatten_epochs
from jaxfill.engine.read import added
from jaxfill.io.arrays import from_array
from jaxfill.io.frames import FrameSource, from_frame, is_frame
from jaxfill.io.mne import files
from jaxfill.io.positions import with_positions, with_standard_positions, without_standard_positions

Kind = str | Sequence[str] | Mapping[str, str] | None

_SELF_DESCRIBING = (str, os.PathLike, Recording, mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked)


def prepare(
    data: Any,
    sfreq: float | None,
    kind: Kind,
    ch_names: Sequence[str] | None,
    positions: Any,
    mask: Any,
    bads: str | Sequence[str] | None,
    known_kinds: Callable[[Recording], Mapping[int, str]] | None = None,
    add: added.Add = None,
) -> Recording:
    """`known_kinds` gives the kinds that need not be inferred, by index."""
    if sfreq is not None and not (isinstance(sfreq, Real) and 0 < float(sfreq) < math.inf):
        raise InputError(f"The sampling rate must be a positive number of Hz, not {sfreq!r}.")
    names = None if ch_names is None else _as_names(ch_names)
    recording = opened = _open(data, None if sfreq is None else float(sfreq), names)
    if sfreq is not None and not any(
        math.isclose(c.sfreq, sfreq, rel_tol=1e-4) for c in recording.channels
    ):
        raise InputError(
            f"sfreq is {sfreq:g} Hz, but the recording says {recording.channels[0].sfreq:g} Hz. "
            "Leave sfreq out."
        )
    if names is not None and names != recording.ch_names:
        raise InputError("ch_names differs from the recording's own names. Leave ch_names out.")
    named = added.without(_as_names(() if bads is None else bads), add, recording.ch_names)
    recording, lost, asked = _lost_channels(recording, named)
    if positions is not None:
        recording = with_positions(recording, positions)
    if known_kinds:
        recording = _stating(recording, known_kinds(recording))
    recording = _with_kinds(_with_marks(recording, mask, lost), kind, asked)
    if not any(channel.kind in labels.REPAIRED_KINDS for channel in recording.channels):
        beating = [channel.name for channel in recording.channels if channel.reason == kinds.BEATS]
        raise InputError(
            f"None of the channels ({listing(recording.ch_names)}) is known to be EEG, "
            "intracranial EEG, MEG, fNIRS, ECG or PPG. "
            + f"There are heartbeats in {listing(beating)}. " * bool(beating)
            + "Say which they are with `kind` (--kind), as in `ecg` for all or `NAME=ecg` for one."
        )
    if positions is None:
        recording = with_standard_positions(without_standard_positions(recording, opened))
    return recording if add is None else added.widened(recording, add)


def prepare_history(history: Any, present: Recording) -> list[Recording]:
    """The earlier recordings. An array is taken to have the present rate and channels.

    It may have rows for the channels that were added, or not.
    """
    if history is None:
        return []
    several = is_several(history, least_axes=min(present.n_stored, 2))
    try:
        return [prepare_other(part, present) for part in (history if several else [history])]
    except InputError as error:
        raise InputError(f"The history cannot be used. {error}") from None


def prepare_other(data: Any, present: Recording, at_same_rate: bool = True) -> Recording:
    """Another recording of the present one's sensors, with its kinds."""
    sfreq = None if isinstance(data, _SELF_DESCRIBING) else present.sfreq
    if isinstance(data, str | os.PathLike):
        sfreq = present.channels[0].sfreq  # for a file that states none
    names = present.ch_names
    if present.added and is_array(data) and rows_of(data) != len(names):
        names = names[: present.n_stored]
    return _like(_open(data, sfreq, names), present, at_same_rate)


def is_array(data: Any) -> bool:
    return not isinstance(data, _SELF_DESCRIBING) and not is_frame(data)


def rows_of(array: Any) -> int:
    """How many channels an array has. Its reader refuses one whose rows differ in length."""
    try:
        return int((1, *np.shape(array))[-2:][0])
    except ValueError:
        return 0


def is_several(data: Any, least_axes: int) -> bool:
    """Whether this is a list of recordings, and not the rows of one array."""
    return isinstance(data, list | tuple) and all(
        not is_array(part) or np.ndim(part) >= least_axes for part in data
    )


def counterparts(present: Recording, earlier: Recording) -> list[int | None]:
    """For each present channel, the index of the same sensor in an earlier recording."""
    return labels.indices_of(present.ch_names, earlier.ch_names)


def _like(earlier: Recording, present: Recording, at_same_rate: bool) -> Recording:
    """Checks that an earlier recording fits, and gives its channels the present kinds."""
    channels, shared = list(earlier.channels), False
    for channel, index in zip(present.channels, counterparts(present, earlier), strict=True):
        if index is not None and channel.kind in labels.REPAIRED_KINDS:
            if at_same_rate and not math.isclose(
                channels[index].sfreq, channel.sfreq, rel_tol=1e-3
            ):
                raise InputError(
                    f"Its rate is {channels[index].sfreq:g} Hz. Resample it to "
                    f"{channel.sfreq:g} Hz."
                )
            channels[index], shared = kinds.stated(channels[index], channel.kind), True
    if not shared:
        raise InputError(
            f"Its channels ({listing(earlier.ch_names)}) are not those of the recording. Give the "
            "same sensors the same names."
        )
    return replace(earlier, channels=tuple(channels))


def _open(data: Any, sfreq: float | None, ch_names: Sequence[str] | None) -> Recording:
    if isinstance(data, Recording):
        return data
    if isinstance(data, str | os.PathLike):
        return io.read(data, sfreq)
    if isinstance(data, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        return files.from_instance(data)
    if is_frame(data):
        return from_frame(data, sfreq)
    return from_array(data, sfreq, ch_names)


def _as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _with_kinds(recording: Recording, kind: Kind, asked: set[int]) -> Recording:
    """What the user states comes first, then what `bads` asks for, then what can be inferred."""
    given = _kinds_by_index(recording, kind)
    for each in given.values():
        require_choice("kind", each, labels.KINDS)
    if isinstance(kind, str):
        require_choice("kind", kind, labels.REPAIRED_KINDS)
    recording = kinds.infer(_stating(recording, given), kind if isinstance(kind, str) else None)
    channels = recording.channels
    return _stating(
        recording, {at: kinds.asked_for(channels[at], channels) for at in asked - set(given)}
    )


def _kinds_by_index(recording: Recording, kind: Kind) -> dict[int, str]:
    if kind is None or isinstance(kind, str):
        return {}
    if isinstance(kind, Mapping):
        return {recording.index(str(name)): each for name, each in kind.items()}
    if len(given := dict(enumerate(kind))) != len(recording.channels):
        raise InputError(
            f"There are {len(recording.channels)} channels but {len(given)} kinds. Give one kind "
            "for all, one for each, or a dict by name."
        )
    return given


def _stating(recording: Recording, given: Mapping[int, str]) -> Recording:
    channels = [
        kinds.stated(channel, given[index]) if index in given else channel
        for index, channel in enumerate(recording.channels)
    ]
    return replace(recording, channels=tuple(channels))


def _lost_channels(
    recording: Recording, bads: Sequence[str]
) -> tuple[Recording, set[int], set[int]]:
    """The channels that are lost, and those of them that are named themselves, by index.

    The recording gets a note for each name that stands for more than itself.
    """
    names, notes, lost, named = recording.ch_names, list(recording.notes), set(), set()
    common = montage.common_cathode(names) if bads else None
    scalp = {at for at, name in enumerate(names) if bads and labels.is_scalp(name)}
    for name in bads:
        found, own = montage.channels_of(name, names), labels.matches(name, names)
        lost |= set(found)
        named |= set(own)
        is_common = common and labels.electrode(common) == labels.electrode(name)
        if is_common or (not own and len(scalp) > 1 and scalp <= set(found)):
            raise InputError(
                f"{name} is the reference of every derivation, so naming it in `bads` leaves "
                "nothing to repair from. Subtract another channel from the others instead."
            )
        if len(found) > 1 or found != own:
            notes.append(
                f"The bad electrode {name} stands for {listing(names[at] for at in found)}."
            )
    return replace(recording, notes=tuple(notes)), lost, named


def _with_reject_log(recording: Recording, log: Any) -> tuple[Recording, np.ndarray]:
    """autoreject labels a channel 1 if it is bad, 2 if it would interpolate it, else 0 or NaN."""
    shape, codes = recording.shape, np.asarray(log.labels, float)
    if len(shape) != 3 or len(codes) != shape[0]:
        have = f"there are {shape[0]}" if len(shape) == 3 else "the recording is continuous"
        raise InputError(
            f"The reject log is of {len(codes)} epochs, and {have}. Give the epochs that it was "
            "made from, before any was dropped."
        )
    mask = np.zeros(shape[:2], bool)
    for name, is_bad in zip(log.ch_names, codes.T > 0, strict=True):
        if is_bad.any():
            mask[:, recording.index(name)] = is_bad
    return replace(recording, rejected=tuple(np.flatnonzero(log.bad_epochs).tolist())), mask


def _with_marks(recording: Recording, mask: Any, lost: set[int]) -> Recording:
    marked = dict(recording.marked)
    if hasattr(mask, "bad_epochs") and hasattr(mask, "labels"):
        recording, mask = _with_reject_log(recording, mask)
    if mask is not None:
        source, shape = recording.source, recording.shape
        mask = source.by_channel(mask) if isinstance(source, FrameSource) else np.asarray(mask)
        if len(shape) == 3 and mask.shape in (shape[:2], (*shape[:2], 1)):
            mask = np.broadcast_to(mask.reshape(*shape[:2], 1), shape)
        if mask.shape != shape:
            also = ", or for each epoch and channel" * (len(shape) == 3)
            raise InputError(
                f"The mask has shape {mask.shape}, but the data has {shape}. Give one value for "
                f"each sample{also}; np.broadcast_to spreads one row over all channels."
            )
        if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
            raise InputError(
                "The mask holds values other than True (missing) and False (observed)."
            )
        for index, row in enumerate(flatten_epochs(mask.astype(bool, copy=False))):
            marked[index] = spans.union(spans.find(row), marked.get(index, spans.as_spans()))
    for index in lost:
        marked[index] = spans.as_spans([0, recording.channels[index].n_samples])
    return replace(recording, marked=marked)
