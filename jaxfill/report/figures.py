"""The report's pictures. Each has a bounded size, however long or wide the recording."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch, Polygon
from scipy import signal as dsp

from jaxfill.core import spans
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.core.recording import Channel, Repaired
from jaxfill.numerics import geometry
from jaxfill.numerics.signals import Z90
from jaxfill.report.table import printable

OBSERVED, FILLED, LEFT, BEFORE = "#333333", "#1f77b4", "#d95f02", "#b0b0b0"

_WIDTH = 10.0  # inches
_MAP_COLUMNS, _MAP_LABELS = 700, 70
_EXAMPLES, _SPECTRA = 5, 3
_POINTS = 4000
_SPECTRUM_SAMPLES = 1 << 18


def damage_map(repaired: Repaired) -> Figure:
    recording = repaired.original
    picks = [pick for pick, c in enumerate(recording.channels) if c.kind in REPAIRED_KINDS]
    cells = np.zeros((len(picks), _MAP_COLUMNS))
    for row, pick in zip(cells, picks, strict=True):
        edges = np.linspace(0, recording.channels[pick].n_samples, _MAP_COLUMNS + 1).astype(int)
        bins = np.c_[edges[:-1], np.maximum(edges[1:], edges[:-1] + 1)]
        for code, rows in enumerate((repaired.filled[pick], repaired.left[pick]), 1):
            row[spans.overlaps(rows, bins) > 0] = code
    figure = Figure(
        (_WIDTH, 1.3 + 0.11 * np.clip(len(picks), 4, _MAP_LABELS)), layout="constrained"
    )
    axes = figure.subplots()
    unit, size = next(
        pair
        for pair in (("hours", 3600), ("minutes", 60), ("seconds", 1))
        if recording.duration > 4 * pair[1] or pair[1] == 1
    )
    extent = (0, recording.duration / size, len(picks) - 0.5, -0.5)
    axes.imshow(
        cells,
        ListedColormap(["#f2f2f2", FILLED, LEFT]),
        vmin=0,
        vmax=2,
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    ticks = range(0, len(picks), -(-len(picks) // _MAP_LABELS))
    axes.set_yticks(ticks, [_label(recording.channels[picks[row]]) for row in ticks], fontsize=7)
    axes.set_xlabel(unit)
    keys = [Patch(color=FILLED, label="filled"), Patch(color=LEFT, label="left missing")]
    figure.legend(handles=keys, loc="outside upper right", ncols=2, frameon=False)
    return figure


def traces(repaired: Repaired) -> Figure | None:
    examples = list(_examples(repaired))
    if not examples:
        return None
    figure = Figure((_WIDTH, 0.7 + 1.6 * len(examples)), layout="constrained")
    panels = figure.subplots(len(examples), squeeze=False)[:, 0]
    for axes, example in zip(panels, examples, strict=True):
        _trace(axes, repaired, *example)
    panels[-1].set_xlabel("seconds")
    lines = {"observed": OBSERVED, "what the file held in the gap": BEFORE, "fill": FILLED}
    keys: list[Any] = [Line2D([], [], color=colour, label=name) for name, colour in lines.items()]
    keys += [Patch(color=FILLED, alpha=0.2, label="90% interval")] * bool(repaired.std)
    figure.legend(handles=keys, loc="outside upper right", ncols=4, frameon=False)
    return figure


def _most_filled(repaired: Repaired) -> list[int]:
    seconds = np.array(
        [
            spans.total(rows) / c.sfreq
            for rows, c in zip(repaired.filled, repaired.original.channels, strict=True)
        ]
    )
    return np.argsort(-seconds, kind="stable")[: np.count_nonzero(seconds)].tolist()


def _examples(repaired: Repaired) -> Iterator[tuple[int, int, int]]:
    """Channels from the most to the least damaged; gaps from the longest to the shortest."""
    order = _most_filled(repaired)
    rest = order[3:]
    picks = list(dict.fromkeys(order[:3] + rest[len(rest) // 2 :][:1] + rest[-1:]))
    for pick in picks:
        channel, rows = repaired.original.channels[pick], repaired.filled[pick]
        rows = rows[np.argsort(-spans.lengths(rows), kind="stable")]
        size = min(round((10 if channel.kind in HEART_KINDS else 4) * channel.sfreq), 8 * _POINTS)
        for first, last in rows[
            np.unique(np.linspace(0, len(rows) - 1, _EXAMPLES // len(picks)).astype(int))
        ].tolist():
            middle = (
                (first + last) // 2
                if last - first in (channel.n_samples, *range(size))
                else first + size // 4
            )
            start = max(min(middle - size // 2, channel.n_samples - size), 0)
            yield pick, start, min(start + size, channel.n_samples)


def _trace(axes: Axes, repaired: Repaired, pick: int, start: int, stop: int) -> None:
    channel = repaired.original.channels[pick]
    unit, scale = _shown_unit(channel)
    shown = slice(None, None, -(-(stop - start) // _POINTS))
    time, filled = (
        np.arange(start, stop)[shown] / channel.sfreq,
        spans.to_mask(repaired.filled[pick], start, stop)[shown],
    )
    before, after = (
        scale * read([pick], start, stop)[0, shown]
        for read in (repaired.original.source.read, repaired.blanked)
    )
    # One sample more on each side joins a fill to its surroundings.
    fill = np.where(np.convolve(filled, np.ones(3))[1:-1] > 0, after, np.nan)
    axes.plot(time, np.where(filled, np.nan, after), color=OBSERVED, linewidth=0.8)
    axes.plot(time, fill, color=FILLED, linewidth=1)
    if repaired.std:
        half = scale * Z90 * repaired.std(pick, start, stop)[shown]
        axes.fill_between(time, fill - half, fill + half, color=FILLED, alpha=0.2, linewidth=0)
    axes.set_ylim(axes.get_ylim())  # a railed stretch must not flatten the rest
    axes.plot(time, np.where(filled, before, np.nan), color=BEFORE, linewidth=0.8, zorder=0)
    axes.set_title(_label(channel), loc="left", fontsize=10)
    axes.set_ylabel(unit)
    axes.margins(x=0)


def spectra(repaired: Repaired) -> Figure | None:
    picks = [pick for pick in _most_filled(repaired) if spans.total(repaired.filled[pick]) >= 16][
        :_SPECTRA
    ]
    if not picks:
        return None
    figure = Figure((_WIDTH, 3), layout="constrained")
    for axes, pick in zip(figure.subplots(1, len(picks), squeeze=False)[0], picks, strict=True):
        channel, channels = repaired.original.channels[pick], repaired.original.channels
        start = max(
            int(repaired.filled[pick][spans.lengths(repaired.filled[pick]).argmax(), 0])
            - _SPECTRUM_SAMPLES // 8,
            0,
        )
        stop = min(start + _SPECTRUM_SAMPLES, channel.n_samples)
        group = next(group for group in repaired.original.groups() if pick in group)
        lost = {p: spans.total(repaired.filled[p]) + spans.total(repaired.left[p]) for p in group}
        intact = [p for p in group if p != pick and lost[p] < 0.02 * channel.n_samples][:16]
        unit, scale = _shown_unit(channels[pick])
        sets: tuple[tuple[str, str, Any], ...] = (
            ("before", BEFORE, repaired.original.source.read([pick], start, stop)),
            ("other channels", OBSERVED, repaired.blanked(intact, start, stop) if intact else []),
            ("after", FILLED, repaired.blanked([pick], start, stop)),
        )
        for name, colour, rows in sets:
            found = [
                power for row in rows if (power := _power(scale * row, channel.sfreq)) is not None
            ]
            if found:
                axes.loglog(*np.median(found, axis=0), color=colour, linewidth=1, label=name)
        axes.set_title(_label(channel), loc="left", fontsize=10)
        axes.set(xlabel="Hz", ylabel=f"{unit}²/Hz" if unit else "power")
        axes.legend(frameon=False, fontsize=8)
    return figure


def _power(row: np.ndarray, sfreq: float) -> np.ndarray | None:
    """Frequencies and densities, with lines across what is missing. None for a flat channel."""
    known, time = np.isfinite(row), np.arange(len(row))
    if known.sum() < 16 or np.ptp(row[known]) == 0:
        return None
    whole = np.interp(time, time[known], row[known])
    return np.array(
        dsp.welch(whole, sfreq, nperseg=min(max(round(2 * sfreq), 16), len(row), 8192))
    )[:, 1:-1]


def head_map(repaired: Repaired, summaries: Sequence[Mapping[str, Any]]) -> Figure | None:
    channels = repaired.original.channels
    placed = {
        kind: [pick for pick, c in enumerate(channels) if c.kind == kind and c.position]
        for kind in ("eeg", "ieeg")
    }
    kind, picks = max(placed.items(), key=lambda item: len(item[1]))
    if len(picks) < 3:
        return None
    places = np.array([channels[pick].position for pick in picks])
    figure = Figure((6.5, 5.2), layout="constrained")
    axes = figure.subplots()
    if kind == "eeg":
        x, y, z = (places - geometry.sphere_centre(places)).T
        radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
        flat = radius * [np.cos(angle), np.sin(angle)]
        axes.add_patch(Circle((0, 0), 1, fill=False, color=BEFORE))
        axes.add_patch(
            Polygon(
                [(-0.1, 0.995), (0, 1.12), (0.1, 0.995)], closed=False, fill=False, color=BEFORE
            )
        )
    else:
        centred = places - places.mean(axis=0)
        flat = np.linalg.svd(centred, full_matrices=False)[2][:2] @ centred.T
    shares = np.array(
        [100 * summaries[pick]["found_seconds"] / repaired.original.duration for pick in picks]
    )
    dots = axes.scatter(
        flat[0],
        flat[1],
        c=shares,
        cmap="Blues",
        vmin=0,
        vmax=shares.max() or 1,
        s=np.clip(6000 / len(picks), 15, 120),
        edgecolors=OBSERVED,
        linewidths=0.5,
        zorder=2,
    )
    for index in np.argsort(-shares)[: min(np.count_nonzero(shares > shares.min()), 12)]:
        axes.annotate(
            _label(channels[picks[index]]),
            flat[:, index],
            (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize=8,
        )
    figure.colorbar(
        dots,
        label="% of the time damaged" + " or never recorded" * bool(repaired.original.added),
        shrink=0.7,
    )
    axes.set_aspect("equal")
    axes.set_axis_off()
    return figure


def _shown_unit(channel: Channel) -> tuple[str, float]:
    if channel.unit != "V":
        return _plain(channel.unit), 1.0
    return ("mV", 1e3) if channel.kind in HEART_KINDS else ("µV", 1e6)


def _label(channel: Channel) -> str:
    return _plain(channel.name) + " (added)" * (channel.like is not None)


def _plain(text: str) -> str:
    """A dollar sign in a label is no formula."""
    return printable(" ".join(text[:24].split())).replace("$", r"\$")
