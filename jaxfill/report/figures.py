"""The report's pictures of signals. Each has a bounded size, however long or wide the recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import signal as dsp

from jaxfill.core import spans
from jaxfill.core.recording import Repaired
from jaxfill.numerics.signals import bridged
from jaxfill.report import wording
from jaxfill.report.views import Lane, View

OBSERVED, FILLED, HELD, BEFORE = "#333333", "#1f77b4", "#c62828", "#b0b0b0"
EARLIER = "#8e5bb5"
WIDTH = 10.0  # inches

_SPECTRA = 3
_SPECTRUM_SAMPLES = 1 << 18


def traces(examples: Sequence[tuple[str, View]]) -> Figure | None:
    if not examples:
        return None
    figure = Figure((WIDTH, 0.7 + 1.6 * len(examples)), layout="constrained")
    panels = figure.subplots(len(examples), 2, squeeze=False)
    for pair, (heading, view) in zip(panels, examples, strict=True):
        own = [lane for lane in view.lanes if lane.part != "neighbour"]
        titles = plain(heading), "as repaired" if len(own) > 1 else "not changed"
        for axes, lane, title in zip(pair, (own[0], own[-1]), titles, strict=True):
            _trace(axes, view, lane)
            axes.set_title(title, loc="left", fontsize=10)
    for axes in panels[-1]:
        axes.set_xlabel("seconds")
    lines = {"observed": OBSERVED, "what the file held in a gap": HELD, "fill": FILLED}
    if any("earlier" in lane.curves for _, view in examples for lane in view.lanes[:1]):
        lines["earlier fill"] = EARLIER
    keys: list[Any] = [Line2D([], [], color=colour, label=name) for name, colour in lines.items()]
    keys.append(Patch(color=FILLED, alpha=0.2, label="90% interval"))
    figure.legend(handles=keys, loc="outside upper right", ncols=5, frameon=False)
    return figure


def _trace(axes: Axes, view: View, lane: Lane) -> None:
    curves = lane.curves
    time = np.linspace(view.start, view.stop, max(map(len, curves.values()), default=0), False)
    colours = {"held": HELD, "earlier": EARLIER, "fill": FILLED, "observed": OBSERVED}
    for role, colour in colours.items():
        if role in curves:
            axes.plot(time, curves[role], color=colour, linewidth=0.8)
    if "low" in curves:
        axes.fill_between(time, curves["low"], curves["high"], color=FILLED, alpha=0.2, linewidth=0)
    axes.set(xlim=(view.start, view.stop), ylabel=plain(lane.unit))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=5)


def _most_filled(repaired: Repaired) -> list[int]:
    seconds = np.array(
        [
            spans.total(rows) / c.sfreq
            for rows, c in zip(repaired.filled, repaired.original.channels, strict=True)
        ]
    )
    return np.argsort(-seconds, kind="stable")[: np.count_nonzero(seconds)].tolist()


def spectra(repaired: Repaired) -> Figure | None:
    picks = [pick for pick in _most_filled(repaired) if spans.total(repaired.filled[pick]) >= 16][
        :_SPECTRA
    ]
    if not picks:
        return None
    figure = Figure((WIDTH, 3), layout="constrained")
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
        unit, scale = wording.shown_unit(channels[pick])
        sets: tuple[tuple[str, str, Any], ...] = (
            ("before", BEFORE, repaired.original.source.read([pick], start, stop)),
            ("other channels", OBSERVED, repaired.blanked(intact, start, stop) if intact else []),
            ("after", FILLED, repaired.blanked([pick], start, stop)),
        )
        rows = np.vstack([own for *_, own in sets if len(own)])
        owners = np.repeat(range(len(sets)), [len(own) for *_, own in sets])
        is_usable = (np.isfinite(rows).sum(axis=1) >= 16) & (
            np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)
        )
        size = min(max(round(2 * channel.sfreq), 16), stop - start, 8192)
        # One call for all rows, since SciPy goes through the segments in Python.
        hertz, power = dsp.welch(scale * bridged(rows), channel.sfreq, nperseg=size)
        for owner in np.unique(owners[is_usable]):
            (name, colour, _), own = sets[owner], power[is_usable & (owners == owner), 1:-1]
            axes.loglog(hertz[1:-1], np.median(own, axis=0), color=colour, linewidth=1, label=name)
        if axes.get_ylim()[1] > 100 * axes.get_ylim()[0]:  # they take most of the drawing's time
            axes.minorticks_off()
        axes.set_title(plain(wording.label(channel)), loc="left", fontsize=10)
        axes.set(xlabel="Hz", ylabel=f"{plain(unit)}²/Hz" if unit else "power")
        axes.legend(frameon=False, fontsize=8)
    return figure


def plain(text: str) -> str:
    """A dollar sign in a label is no formula."""
    return text.replace("$", r"\$")
