"""The report's maps of the damage, in time and on the head. They name each damaged channel."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch, Polygon

from jaxfill.core import spans
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import Recording, Repaired
from jaxfill.numerics import geometry
from jaxfill.report import wording
from jaxfill.report.figures import BEFORE, FILLED, OBSERVED, WIDTH, plain

_COLOURS = {"kept": "#e8c547", "filled": FILLED, "left missing": "#d95f02"}
_COLUMNS = 700
_ALL_ROWS = 40  # With more channels, those without a finding get no row.
_FEW_LABELS, _MOST_LABELS = 72, 512


def damage_map(repaired: Repaired, summary: Mapping[str, Any], marks: Any) -> Figure:
    recording, spared = (
        repaired.original,
        marks[marks.is_kept][["pick", "start", "stop"]].to_numpy(),
    )
    kept = [spans.union(spared[spared[:, 0] == pick, 1:]) for pick in range(len(repaired.left))]
    layers = list(zip(kept, repaired.filled, repaired.left, strict=True))
    every = [pick for pick, c in enumerate(recording.channels) if c.kind in REPAIRED_KINDS]
    damaged = [pick for pick in every if any(map(len, layers[pick]))]
    damaged.sort(key=lambda pick: -summary["channels"][pick]["found_seconds"])
    picks = every if len(every) <= _ALL_ROWS else sorted(damaged[:_MOST_LABELS])
    cells = np.zeros((len(picks), _COLUMNS))
    for row, pick in zip(cells, picks, strict=True):
        edges = np.linspace(0, recording.channels[pick].n_samples, _COLUMNS + 1).astype(int)
        bins = np.c_[edges[:-1], np.maximum(edges[1:], edges[:-1] + 1)]
        for code, rows in enumerate(layers[pick], 1):
            row[spans.overlaps(rows, bins) > 0] = code
    figure = Figure((WIDTH, 1.3 + 0.125 * max(len(picks), 4)), layout="constrained")
    axes = figure.subplots()
    unit, size = next(
        pair
        for pair in (("hours", 3600), ("minutes", 60), ("seconds", 1))
        if recording.duration > 4 * pair[1] or pair[1] == 1
    )
    axes.imshow(
        cells,
        ListedColormap(["#f2f2f2", *_COLOURS.values()]),
        vmin=0,
        vmax=len(_COLOURS),
        aspect="auto",
        extent=(0, recording.duration / size, len(picks) - 0.5, -0.5),
        interpolation="nearest",
        interpolation_stage="data",
    )
    axes.set_yticks([])
    # Ticks cost far more to lay out than plain text does.
    for line, pick in enumerate(picks):
        name = plain(wording.label(recording.channels[pick]))
        colour = "black" if pick in damaged else "0.55"
        place = axes.get_yaxis_transform()
        axes.text(-0.005, line, name, transform=place, ha="right", va="center", size=7, c=colour)
    axes.set_xlabel(unit)
    if len(picks) < len(every):
        rest = "less damage or none" if len(damaged) > len(picks) else "no finding"
        axes.set_title(f"{len(every) - len(picks)} other channels have {rest}.", loc="left", size=9)
    keys = [Patch(color=colour, label=name) for name, colour in _COLOURS.items()]
    figure.legend(handles=keys, loc="outside upper right", ncols=3, frameon=False)
    return figure


def placed(recording: Recording) -> list[int]:
    """The channels of the head map."""
    by_kind = (
        [pick for pick, c in enumerate(recording.channels) if c.kind == kind and c.position]
        for kind in ("eeg", "ieeg")
    )
    return max(by_kind, key=len)


def head_map(repaired: Repaired, summaries: Sequence[Mapping[str, Any]]) -> Figure | None:
    channels, picks = repaired.original.channels, placed(repaired.original)
    if len(picks) < 3:
        return None
    places = np.array([channels[pick].position for pick in picks])
    side = float(np.clip(0.65 * np.sqrt(len(picks)), 4.5, 9))
    figure = Figure((side + 1.2, side))
    axes = figure.add_axes((0.04, 0.04, 0.92 * side / (side + 1.2), 0.92))
    if channels[picks[0]].kind == "eeg":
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
    area = float(np.clip(6000 / len(picks), 15, 120))
    dots = axes.scatter(
        flat[0],
        flat[1],
        c=shares,
        cmap="Blues",
        vmin=0,
        vmax=shares.max() or 1,
        s=area,
        edgecolors=np.where(shares > 0, OBSERVED, BEFORE).tolist(),
        linewidths=0.6,
        zorder=2,
    )
    figure.colorbar(
        dots,
        figure.add_axes((1 - 0.85 / (side + 1.2), 0.2, 0.15 / (side + 1.2), 0.6)),
        label="% of the time damaged" + " or never recorded" * bool(repaired.original.added),
    )
    axes.set_aspect("equal")
    axes.set_axis_off()
    order = np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), _MOST_LABELS)]
    names = {int(index): wording.label(channels[picks[index]]) for index in order}
    _name(axes, flat.T, names, 8 if len(names) <= _FEW_LABELS else 6.5, np.sqrt(area) / 2)
    return figure


def _name(
    axes: Axes, places: np.ndarray, names: Mapping[int, str], size: float, radius: float
) -> None:
    """Each name takes the nearest place in which it covers no dot and no other name."""
    axes.autoscale_view()
    axes.apply_aspect()
    points = axes.transData.transform(places) * 72 / axes.figure.dpi
    taken = np.c_[points, np.full((len(points), 2), radius)]  # centres, and half sizes
    for index, name in names.items():
        half = np.array([0.33 * size * len(name), 0.55 * size])
        shifts = np.array(list(_around(half + radius + 0.5, size)))
        depths = half + taken[:, 2:] - np.abs((points[index] + shifts)[:, None] - taken[:, :2])
        best = int(depths.clip(0).prod(axis=2).sum(axis=1).argmin())
        taken = np.vstack([taken, np.r_[points[index] + shifts[best], half]])
        line = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "color": OBSERVED}
        axes.annotate(
            plain(name),
            tuple(places[index]),
            tuple(shifts[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            arrowprops=line if best else None,
        )


def _around(reach: np.ndarray, step: float) -> Iterator[np.ndarray]:
    sides = (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)
    return (np.array(side) * (reach + ring * step) for ring in range(5) for side in sides)
