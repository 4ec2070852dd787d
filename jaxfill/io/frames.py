"""A recording from a pandas DataFrame or Series, whose rows are time, and the way back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards
from jaxfill.io.arrays import ArraySource
from jaxfill.io.tables import cells, clocks, header, order
from jaxfill.io.tables.clocks import Clock


@dataclass(frozen=True)
class FrameSource(ArraySource):
    frame: Any  # our own copy
    places: list[int]  # each channel's column
    series: Any = None  # what the user passed, if that was a Series

    def widened(self, recording: Recording) -> "FrameSource":
        """With a column of NaN for each channel that was added, titled as the others are."""
        if not recording.added:
            return self
        frame, width = self.frame.copy(), self.frame.shape[1]
        for channel, like in recording.added:
            old, dtype = frame.columns[self.places[like]], frame.dtypes.iloc[self.places[like]]
            title = str(old).replace(recording.channels[like].name, channel.name, 1)
            frame.insert(frame.shape[1], title, np.nan, allow_duplicates=True)
            frame.isetitem(-1, frame.iloc[:, -1].astype(dtype if dtype.kind == "f" else float))
        places = [*self.places, *range(width, frame.shape[1])]
        return replace(self, frame=frame, places=places, series=None)

    def with_samples(self, samples: np.ndarray, picks: list[int]) -> Any:
        """A copy of the frame in which the channels `picks` have these samples."""
        frame = self.frame.copy()
        for pick in picks:
            dtype = frame.dtypes.iloc[self.places[pick]]
            column = frame.iloc[:, self.places[pick]].astype(float)
            column[:] = samples[pick]
            frame.isetitem(self.places[pick], column.astype(dtype if dtype.kind == "f" else float))
        return self._as_given(frame)

    def alike(self, values: np.ndarray) -> Any:
        """With the frame's index and columns, and zeros in the columns that are no channel."""
        whole = np.zeros(self.frame.shape, values.dtype)
        whole[:, self.places] = values.T
        return self._as_given(type(self.frame)(whole, self.frame.index, self.frame.columns))

    def by_channel(self, mask: Any) -> np.ndarray:
        given = self.frame if self.series is None else self.series
        if np.shape(mask) != given.shape:
            raise InputError(
                f"The mask has shape {np.shape(mask)}, but the {type(given).__name__} has "
                f"{given.shape}. Give one value for each cell, as its isna() does."
            )
        if is_frame(mask) and not all(
            a.equals(b) for a, b in zip(mask.axes, given.axes, strict=True)
        ):
            raise InputError("The mask's index or columns differ from the data's. Reindex it.")
        return np.asarray(mask).reshape(self.frame.shape)[:, self.places].T

    def _as_given(self, frame: Any) -> Any:
        return frame if self.series is None else frame.iloc[:, 0].rename(self.series.name)


def is_frame(data: Any) -> bool:
    """Whether it is a DataFrame or a Series."""
    return hasattr(data, "iloc") and hasattr(data, "axes")


def from_frame(data: Any, sfreq: float | None) -> Recording:
    """Columns of text, of times and of row numbers are no channels."""
    what, series = type(data).__name__, data.copy() if data.ndim == 1 else None
    frame = data.copy() if series is None else series.to_frame()
    named = [header.name_and_unit(str(title)) for title in frame.columns]
    numeric = [place for place, dtype in enumerate(frame.dtypes) if dtype.kind in "fiu"]
    if len(numeric) > 2 * len(frame) > 2:
        raise InputError(f"The DataFrame looks transposed: {frame.shape}. Put time along its rows.")
    try:
        found = _clocks(frame, named if series is None else [("", "")]) if len(frame) > 1 else {}
        running = clocks.running(found)
        places = [place for place in numeric if place not in running]
        if not places or len(frame) < 2:
            raise InputError("it needs a column of numbers for each channel, and several rows")
        samples = frame.iloc[:, places].to_numpy(float, na_value=np.nan).T.copy()
        stored, (time, counter) = np.arange(len(frame)), clocks.best(running.values())
        rows, line, _ = clocks.rebuild(time, counter, stored, order.contents_of(samples), sfreq)
        guards.check_size(len(places), len(frame), line.sfreq)
    except InputError as error:
        raise InputError(f"The {what} cannot be used: {error}.") from None
    # The rows stay as they are, so each one that does not follow the row above begins a stretch.
    follows = np.zeros(len(frame), bool)
    follows[rows[1:]] = np.diff(rows) == 1
    follows[rows[line.rows[line.is_break | (line.lost > 0)]]] = False
    is_copy = ~np.isin(stored, rows)
    resumes = 1 + np.flatnonzero(~(follows[1:] | (is_copy[1:] & is_copy[:-1])))
    note = (
        f"The times jump at {len(resumes)} places, and no fill reaches across them. To have lost "
        "rows filled, add them with reindex."
    )
    channels = [
        Channel(named[i][0], "", line.sfreq, len(frame), named[i][1], hint="eeg") for i in places
    ]
    return Recording(
        tuple(channels),
        FrameSource(samples, frame, places, series),
        breaks=tuple((resumes / line.sfreq).tolist()),
        notes=(note,) if len(resumes) else (),
    )


def _clocks(frame: Any, named: list[tuple[str, str]]) -> dict[int, Clock]:
    """The columns that may time or count the rows, by place. The index is at -1."""
    found = {}
    for place in range(-1, len(named)):
        name, unit = (
            header.name_and_unit(str(frame.index.name or "")) if place < 0 else named[place]
        )
        values = frame.index.to_series() if place < 0 else frame.iloc[:, place]
        kind = values.dtype.kind
        if kind in "mM":
            found[place] = Clock((values - values.min()).dt.total_seconds().to_numpy(float), "s")
        elif kind in "fiu":
            is_time = header.is_clock(name) or (place < 0 and kind == "f")
            if is_time or header.is_counter(name):
                times = values.to_numpy(float, na_value=np.nan)
                found[place] = Clock(times, unit or name, not is_time)
        elif header.is_clock(name) and cells.TIME_OF_DAY.search(str(values.iloc[0])):
            found[place] = Clock(cells.seconds([str(value) for value in values]), "s")
    return found
