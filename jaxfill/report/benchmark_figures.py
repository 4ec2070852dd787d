"""The pictures of `jaxfill benchmark`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

_COLOURS = [colormaps["tab20"](place) for place in (*range(0, 20, 2), *range(1, 20, 2))]


def of_table(title: str, rows: pd.DataFrame) -> Figure:
    """A panel for each metric, with the conditions side by side and a colour for each method."""
    metrics, conditions, methods = (
        list(rows[key].unique()) for key in ("metric", "condition", "method")
    )
    width = float(np.clip(0.13 * len(conditions) * (len(methods) + 2), 4.5, 11))
    figure, panels = _panels(len(metrics), 3 if width < 6 else 2 if width < 9 else 1, width)
    is_series = all(re.fullmatch(r"Q?\d+%?( missing)?", name) for name in conditions)
    for axes, metric in zip(panels, metrics, strict=True):
        for place, method in enumerate(methods):
            own = rows[(rows.metric == metric) & (rows.method == method)]
            shift = (0.3 if is_series else 0.75) * ((place + 0.5) / len(methods) - 0.5)
            x, colour = [conditions.index(name) + shift for name in own.condition], _colour(place)
            axes.plot(
                x, own.value, "o-" if is_series else "o", color=colour, ms=4, lw=1, label=method
            )
            axes.vlines(x, own.low, own.high, color=colour, lw=1)
        slant = {"rotation": 20, "ha": "right"} if sum(map(len, conditions)) > 9 * width else {}
        axes.set_xticks(range(len(conditions)), [_plain(name) for name in conditions], **slant)
        axes.set(xlim=(-0.5, len(conditions) - 0.5), ylabel=metric)
        if metric.startswith("p,"):
            axes.set_yscale("log")
    figure.suptitle(_plain(title))
    return _with_legend(figure, panels[0])


def scatter(points: Mapping[str, Float[np.ndarray, "point 2"]], x: str, y: str) -> Figure:
    figure, (axes,) = _panels(1, 1, 6)
    for place, (name, own) in enumerate(points.items()):
        axes.scatter(*own.T, s=7, alpha=0.6, lw=0, color=_colour(place), label=name)
    axes.set(xlabel=x, ylabel=y)
    return _with_legend(figure, axes)


def codes(model: str, by_participant: Mapping[str, Float[np.ndarray, "window code"]]) -> Figure:
    everything = np.concatenate(list(by_participant.values()))
    centre = everything.mean(axis=0)
    directions = np.linalg.svd(everything - centre)[2][:2]
    points = {name: (own - centre) @ directions.T for name, own in by_participant.items()}
    figure = scatter(points, "first principal component", "second principal component")
    figure.suptitle(_plain(f"The mean code of each test window in {model}"))
    return figure


def grids(
    maps: Mapping[str, Mapping[tuple[int, int], float]], x: str, y: str, value: str
) -> Figure:
    figure, panels = _panels(len(maps), 5, 3.4, 2.6)
    for first in range(0, len(maps), 5):
        row = {
            title: pd.Series(cells).unstack(0)
            for title, cells in list(maps.items())[first : first + 5]
        }
        low = min(table.min(axis=None) for table in row.values())
        for axes, (title, table) in zip(panels[first:], row.items(), strict=False):
            mesh = axes.pcolormesh(table.columns, table.index, table, vmin=low, vmax=1)
            axes.set(title=title, xlabel=x, ylabel=y, yticks=table.index)
        figure.colorbar(mesh, ax=panels[first : first + 5], label=value)
    return figure


def responses(traces: Mapping[str, Mapping[str, tuple[np.ndarray, np.ndarray]]]) -> Figure:
    """By condition and method: the times, and a trace for each trial or recording."""
    figure, panels = _panels(max(len(traces), 1), 2, 6)
    for axes, (condition, by_method) in zip(panels, traces.items(), strict=False):
        methods = list(next(iter(traces.values())) | dict(by_method))  # type: ignore[operator]
        for name, (times, each) in by_method.items():
            mean, error = each.mean(axis=0), each.std(axis=0, ddof=1) / len(each) ** 0.5
            colour = _colour(methods.index(name))
            axes.plot(times, mean, color=colour, lw=1.2, label=name)
            axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
        axes.set(title=condition, xlabel="s", ylabel="mean and standard error, in field power")
    return _with_legend(figure, panels[0])


def _panels(
    count: int, columns: int, width: float, height: float = 3.8
) -> tuple[Figure, Sequence[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns + 2.2, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _with_legend(figure: Figure, axes: Any) -> Figure:
    marks = [*axes.lines] or [*axes.collections]
    figure.legend(
        marks,
        [_plain(mark.get_label()) for mark in marks],
        loc="outside right center",
        frameon=False,
    )
    return figure


def _colour(place: int) -> Any:
    return _COLOURS[place % len(_COLOURS)]


def _plain(text: str) -> str:
    """Matplotlib takes dollar signs for mathematics."""
    return text.replace("$", r"\$")
