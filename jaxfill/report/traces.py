"""A picture of fills beside the truth."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxfill.numerics.signals import Z90


def plot_fills(
    path: Path,
    title: str,
    sfreq: float,
    views: Mapping[str, tuple[int, slice]],
    *,
    truth: np.ndarray,
    missing: np.ndarray,
    fill: np.ndarray,
    std: np.ndarray,
    rivals: Mapping[str, np.ndarray],
    unit: str = "µV",
) -> None:
    """One panel for each of `views`: a heading, a channel and its samples. Signals are in volts."""
    scale = {"µV": 1e6, "mV": 1e3}[unit]
    figure = Figure(figsize=(10, 0.8 + 1.9 * len(views)), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    panels = figure.subplots(len(views), squeeze=False)[:, 0]
    for axes, (heading, view) in zip(panels, views.items(), strict=True):
        time = np.arange(view[1].start, view[1].stop) / sfreq
        # One sample more on each side joins a fill to its surroundings.
        in_gap = np.where(np.convolve(missing[view], np.ones(3), "same") > 0, scale, np.nan)
        centre, half = in_gap * fill[view], in_gap * Z90 * std[view]
        axes.plot(time, scale * truth[view], color="0.15", linewidth=0.9, label="truth")
        for name, rival in rivals.items():
            axes.plot(time, in_gap * rival[view], color="tab:orange", linewidth=0.8, label=name)
        axes.plot(time, centre, color="tab:blue", linewidth=1.1, label="jaxfill")
        axes.fill_between(
            time, centre - half, centre + half, alpha=0.2, linewidth=0, label="90% interval"
        )
        axes.set_title(heading, loc="left", fontsize=10)
        axes.set(ylabel=unit, xlim=(time[0], time[-1]))
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("seconds")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=110)
