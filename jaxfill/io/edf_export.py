"""Convert a repair that did not come from an EDF file to EDF+, through edfio."""

from pathlib import Path

import edfio
import numpy as np

from jaxfill.errors import InputError, listing
from jaxfill.io.edf_annotations import texts_of
from jaxfill.recording import Event, Recording, Repaired


def check(recording: Recording) -> None:
    if recording.breaks:
        raise InputError(
            "Epochs and joined recordings cannot be saved as EDF. Use result.to_mne().save(...)."
        )
    if len({channel.sfreq for channel in recording.channels}) > 1:
        raise InputError("Channels of several rates can be converted to WFDB only. Use .hea.")
    unfit = [name for name in recording.ch_names if len(name) > 16 or not name.isascii()]
    if unfit:
        raise InputError(
            f"An EDF label has at most 16 ASCII characters. Rename {listing(unfit)}, or use "
            "result.to_mne().save(...)."
        )


def write(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    length, sfreq = recording.channels[0].n_samples, recording.sfreq
    size, seconds = _record(length, sfreq)
    padding = -length % size
    events = [*recording.events, *repaired.marks()]
    signals, rounding = [], 0.0
    for pick, channel in enumerate(recording.channels):
        values = repaired.source.read([pick], 0, length)[0]
        known = np.isfinite(values)
        # EDF has no invalid value; the marks say where samples are missing.
        values[~known] = np.median(values[known]) if known.any() else 0.0
        in_microvolts = channel.unit == "V" and channel.kind != "stim" and np.abs(values).max() < 9
        values = np.pad(values * (1e6 if in_microvolts else 1.0), (0, padding), mode="edge")
        signal = _signal(
            values, size / seconds, channel.name, "uV" if in_microvolts else channel.unit
        )
        if values.std() > 0:
            rounding = max(rounding, np.abs(signal.data - values).max() / values.std())
        signals.append(signal)
    notes = [
        f"EDF stores 16 bits: samples are rounded by up to {rounding:.2g} standard deviations."
    ]
    if padding:
        events.append(Event(length / sfreq, padding / sfreq, "BAD_ACQ_SKIP"))
        notes.append(f"{padding} samples, marked BAD_ACQ_SKIP, pad the last record.")
    if not np.isclose(size / seconds, sfreq, rtol=1e-9):
        notes.append(f"EDF stores the rate of {sfreq:.10g} Hz as {size / seconds:.10g} Hz.")
    start = recording.start_time
    edfio.Edf(
        signals,
        recording=edfio.Recording(startdate=start.date())
        if start and 1985 <= start.year < 2085
        else None,
        starttime=start.time() if start else None,
        data_record_duration=seconds,
        annotations=[
            edfio.EdfAnnotation(event.onset, event.duration, text)
            for event in events
            for text in texts_of(event)
        ],
    ).write(path)
    return notes


def _signal(values: np.ndarray, sfreq: float, label: str, unit: str) -> edfio.EdfSignal:
    # Trigger codes and other whole numbers are stored exactly.
    whole = np.all(values == np.round(values)) and np.ptp(values) <= 65535
    limits = (values.min(), values.min() + 65535) if whole else None
    try:
        return edfio.EdfSignal(
            values, sfreq, label=label, physical_dimension=unit, physical_range=limits
        )
    except ValueError as error:
        raise InputError(f"EDF cannot hold channel {label!r}: {error}. Rescale it.") from error


def _record(length: int, sfreq: float) -> tuple[int, float]:
    """Samples and seconds of a record: an exact rate first, then no padding, then a long one."""
    sizes = np.arange(1, int(min(max(sfreq, 1), length)) + 1)
    seconds = np.array([float(f"{size / sfreq:.6f}"[:8]) for size in sizes])
    error = np.abs(seconds * sfreq / sizes - 1)
    # Very short records would spend most of the file on time stamps.
    tiny = sizes < sizes[-1] / 40
    best = np.lexsort((-sizes, -length % sizes, np.round(error, 9), tiny))[0]
    return int(sizes[best]), float(seconds[best])
