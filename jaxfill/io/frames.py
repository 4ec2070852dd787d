"""A recording from a pandas DataFrame, whose rows are time, and the way back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Channel, Recording
from jaxfill.io.arrays import ArraySource
from jaxfill.io.tables import columns, timeline


@dataclass(frozen=True)
class FrameSource(ArraySource):
    frame: Any  # our own copy
    places: list[int]  # each channel's column

    def with_samples(self, samples: np.ndarray, picks: list[int]) -> Any:
        """A copy of the frame in which the channels `picks` have these samples."""
        frame = self.frame.copy()
        for pick in picks:
            dtype = frame.dtypes.iloc[self.places[pick]]
            column = frame.iloc[:, self.places[pick]].astype(float)
            column[:] = samples[pick]
            frame.isetitem(self.places[pick], column.astype(dtype if dtype.kind == "f" else float))
        return frame

    def alike(self, values: np.ndarray) -> Any:
        """With the frame's index and columns, and zeros in the columns that are no channel."""
        whole = np.zeros(self.frame.shape, values.dtype)
        whole[:, self.places] = values.T
        return type(self.frame)(whole, self.frame.index, self.frame.columns)

    def by_channel(self, mask: Any) -> np.ndarray:
        if np.shape(mask) != self.frame.shape:
            raise InputError(
                f"The mask has shape {np.shape(mask)}, but the DataFrame has {self.frame.shape}. "
                "Give one value for each cell, as frame.isna() does."
            )
        if is_frame(mask) and not all(
            a.equals(b) for a, b in zip(mask.axes, self.frame.axes, strict=True)
        ):
            raise InputError("The mask's index or columns differ from the data's. Reindex it.")
        return np.asarray(mask)[:, self.places].T


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "iloc")


def from_frame(frame: Any, sfreq: float | None) -> Recording:
    """Columns of text, of times and of row numbers are no channels."""
    titles = [str(title) for title in frame.columns]
    numeric = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "fiu"]
    names = [columns.name_and_unit(title)[0] for title in titles]
    places = [
        i for i in numeric if not columns.is_clock(names[i]) and not columns.is_counter(names[i])
    ]
    if not places or len(frame) < 2:
        raise InputError(
            "The DataFrame needs a column of numbers for each channel, and a row for each instant."
        )
    if len(places) > 2 * len(frame):
        raise InputError(f"The DataFrame looks transposed: {frame.shape}. Put time along its rows.")
    sfreq, resumes = _timeline(frame, titles, sfreq)
    channels = tuple(Channel(titles[i], "", sfreq, len(frame), hint="eeg") for i in places)
    samples = frame.iloc[:, places].to_numpy(float, na_value=np.nan).T.copy()
    note = (
        f"The times jump at {len(resumes)} places, and no fill reaches across them. To have the "
        "lost rows filled, add them with frame.reindex."
    )
    return Recording(
        channels,
        FrameSource(samples, frame.copy(), places),
        breaks=tuple((resumes / sfreq).tolist()),
        notes=(note,) if len(resumes) else (),
    )


def _timeline(frame: Any, titles: list[str], sfreq: float | None) -> tuple[float, np.ndarray]:
    """The rate, and the rows before which others were lost."""
    clock = _clock(frame, titles)
    if clock is None:
        if sfreq is None:
            raise InputError(
                "The DataFrame has no index or column of times. Pass its rate in Hz, as in "
                "sfreq=250."
            )
        return sfreq, np.zeros(0, int)
    times, unit = clock
    if not np.isfinite(times).all() or not np.median(np.diff(times)) >= 0 or times[-1] <= times[0]:
        raise InputError(
            "The DataFrame's times do not advance. Sort it, or drop them and give sfreq."
        )
    step = timeline.period(times)
    if step == 1 and sfreq is None and unit.lower() not in ("ms", "us"):
        raise InputError("The DataFrame's times go up by 1. Pass its rate in Hz, as in sfreq=250.")
    rate = 1 / (step * timeline.seconds_per_unit(step, unit, sfreq))
    # Timestamps are rounded, so a rate that is near theirs is the more exact.
    rate = sfreq if sfreq and abs(sfreq / rate - 1) < 0.02 else float(f"{rate:.7g}")
    return rate, 1 + np.flatnonzero(timeline.lost_by_time(times, step))


def _clock(frame: Any, titles: list[str]) -> tuple[np.ndarray, str] | None:
    """The times of the rows, and what is said of their unit."""
    options = [(str(frame.index.name or ""), frame.index.to_series())]
    options += [(title, frame.iloc[:, i]) for i, title in enumerate(titles)]
    for place, (title, values) in enumerate(options):
        name, unit = columns.name_and_unit(title)
        if values.dtype.kind in "mM":
            return (values - values.iloc[0]).dt.total_seconds().to_numpy(float), "s"
        is_float_index = place == 0 and values.dtype.kind == "f"
        if is_float_index or (values.dtype.kind in "fiu" and columns.is_clock(name)):
            return values.to_numpy(float, na_value=np.nan), unit or name
    return None
