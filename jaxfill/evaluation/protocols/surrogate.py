"""OptSpace's simulations: clean blocks of EEG, under the masks of blocks that had artifacts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import stats

from jaxfill.evaluation import entries, filtered
from jaxfill.evaluation.benchmark import Arrays, Benchmark, in_turn
from jaxfill.evaluation.contestants import Contestant, Context, Problem
from jaxfill.evaluation.filtered import Filtered
from jaxfill.evaluation.intervals import Estimate, bootstrap
from jaxfill.evaluation.metrics import correlation
from jaxfill.methods.base import Sensors
from jaxfill.methods.optspace.blocks import complete_blocks
from jaxfill.numerics.linalg import pad_time
from jaxfill.numerics.signals import Signal
from jaxfill.report import benchmark_figures

LENGTHS, RANKS, QUINTILES = tuple(range(20, 471, 50)), (4, 8, 12, 16, 20), range(5)
DRAWS, PAIRS, ITERATIONS = 500, 300, 50
ENTRIES = ("all", "observed", "hidden")
_PAIRED_QUINTILE = 3
_PADDED = (120, 270, 470)  # so that few lengths compile
_BAD_INSTANT = 0.75
_MOST_BLOCKS = 4000  # of each kind and length
_RIVAL = "spline_of_whole_channels"

Blocks = Float[np.ndarray, "block channel time"]
Masks = Bool[np.ndarray, "block channel time"]


@dataclass(frozen=True)
class Library:
    good: Sequence[Signal]
    bad: Sequence[Sequence[np.ndarray]]  # masks, by quintile of severity

    @classmethod
    def of(cls, recordings: Iterable[Filtered], length: int) -> "Library":
        """A bad channel is a row of NaN in a good block, and no part of a mask."""
        good, bad = [], []
        for each in recordings:
            dead = each.bad.all(axis=1, keepdims=True)
            usable = each.bad.mean(axis=0) <= _BAD_INSTANT
            for start in range(0, len(usable) - length + 1, length):
                block = slice(start, start + length)
                mask = each.bad[:, block] & ~dead
                if not mask.any():
                    good.append((each.signal[:, block], dead))
                elif usable[block].all():
                    bad.append(mask)
        bad.sort(key=np.mean)
        edges = [len(bad) * place // 5 for place in range(6)]
        kept = good[:: -(-len(good) // _MOST_BLOCKS) or 1]
        return cls(
            [np.where(dead, np.nan, x) for x, dead in kept], [bad[a:b] for a, b in pairwise(edges)]
        )

    @property
    def is_usable(self) -> bool:
        return bool(self.good) and all(self.bad)

    def draw(self, quintile: int, count: int, rng: np.random.Generator) -> tuple[Blocks, Masks]:
        truth, masks = (
            np.array([own[i] for i in rng.integers(len(own), size=count)])
            for own in (self.good, self.bad[quintile])
        )
        return truth, masks & np.isfinite(truth)


def run(bench: Benchmark, methods: Sequence[str]) -> None:
    own = {_RIVAL: filtered.spline_of_whole_channels, "optspace_whole_block": _whole_block}
    chosen = (
        methods
        or ("optspace_whole_block", "spline", "optspace", "gaussian")[
            : 2 if bench.settings.quick else None
        ]
    )
    contestants = entries.enter(bench, list(dict.fromkeys([_RIVAL, *chosen])), own)
    found = filtered.find_prepared(bench.data) or filtered.find(bench.data, ("eegmmidb", "eeglab"))
    for name, readers in list(found.items())[: 1 if bench.settings.quick else None]:
        readers = readers[: 6 if bench.settings.quick else None]
        recordings = [each for read in in_turn(f"Reading {name}", readers) for each in read()]
        sensors = recordings[0].sensors
        alike = [each for each in recordings if each.sensors.names == sensors.names]
        if len(alike) < len(recordings):
            bench.note(
                f"{len(recordings) - len(alike)} recordings of {name} are left out, since their "
                "channels differ from the first's."
            )
        _grid(bench, name, alike)
        if (library := Library.of(alike, LENGTHS[-1])).is_usable:
            _against_spline(bench, name, sensors, library, contestants)
    bench.note(
        "Figures are medians over blocks, and intervals resample the blocks. The distance is the "
        "error's norm over the truth's. What OptSpace cannot determine counts as zero. Under three "
        "hidden entries have no correlation, and are left out."
    )


def scores(
    estimate: Signal, truth: Signal, hidden: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, "3 3"]:
    """For each of `ENTRIES`: the correlation, the distance, and the correlation after shuffling."""
    found = np.full((3, 3), np.nan)
    for row, where in enumerate((np.isfinite(truth), np.isfinite(truth) & ~hidden, hidden)):
        ours, real = np.nan_to_num(estimate[where]), truth[where]
        if len(real) > 2:
            distance = np.linalg.norm(ours - real) / np.linalg.norm(real)
            found[row] = correlation(ours, real), distance, correlation(rng.permutation(ours), real)
    return found


def _completed(damaged: Blocks, rank: int, seed: int) -> Blocks:
    length = damaged.shape[2]
    size = min(each for each in _PADDED if each >= length)
    padded = np.array([pad_time(block, size, np.nan) for block in damaged])
    return complete_blocks(padded, rank, ITERATIONS, seed)[:, :, :length]


def _whole_block(signals: Sequence[Signal], context: Context) -> list[Signal]:
    """The paper's OptSpace, whose model replaces the observed entries too."""
    return list(_completed(np.array(signals), RANKS[-1], context.seed))


def _grid(bench: Benchmark, name: str, recordings: Sequence[Filtered]) -> None:
    lengths, ranks = (LENGTHS[:3:2], RANKS[::4]) if bench.settings.quick else (LENGTHS, RANKS)
    draws, cells, severity = bench.count(DRAWS, 6), {}, []

    def fit(library: Library, length: int, rank: int) -> Arrays:
        # Every rank gets the same surrogates.
        drawn = [library.draw(q, draws, bench.rng(name, length, q)) for q in QUINTILES]
        truth, hidden = (np.concatenate(parts) for parts in zip(*drawn, strict=True))
        models = _completed(np.where(hidden, np.nan, truth), rank, bench.settings.seed)
        rng = bench.rng(name, length, rank)
        each = [scores(*triple, rng) for triple in zip(models, truth, hidden, strict=True)]
        return {"scores": np.reshape(each, (len(QUINTILES), draws, 3, 3))}

    for length in in_turn(f"Grid on {name}", lengths):
        library = Library.of(recordings, length)
        if not library.is_usable:
            bench.note(f"{name} has too few good or bad blocks of {length} samples.")
            continue
        severity.append([np.mean(masks) for masks in library.bad])
        for rank in ranks:
            cells[length, rank] = bench.once(
                (name, length, rank), partial(fit, library, length, rank)
            )["scores"]
    if cells:
        shares = ", ".join(f"{share:.1%}" for share in np.mean(severity, axis=0))
        bench.note(f"In {name}, the quintiles of bad blocks have {shares} of their entries bad.")
        _report_grid(bench, name, cells)


def _report_grid(bench: Benchmark, name: str, cells: dict[tuple[int, int], np.ndarray]) -> None:
    everything = np.array(list(cells.values()))  # cell, quintile, draw, entries, score

    def median(values: np.ndarray) -> Estimate:
        return bootstrap(values[np.isfinite(values)], np.median)

    for place, which in enumerate(ENTRIES):
        r, distance, shuffled = np.moveaxis(everything[..., place, :], -1, 0)
        add = partial(
            bench.add, f"Whole grid on {name}", f"{which} entries", "optspace_whole_block"
        )
        add("r", median(r))
        add("distance", median(distance))
        chance = float(np.nanquantile(shuffled, 0.95))
        add("r by chance, 95%", Estimate(chance, units=r.size))
        add("share above chance", bootstrap(r[np.isfinite(r)] > chance))
        if which != "observed":
            for q in QUINTILES:
                bench.add(
                    f"Severity on {name}", f"Q{q + 1}", f"{which} entries", "r", median(r[:, q])
                )
            for (length, rank), own in zip(cells, r, strict=True):
                bench.add(
                    f"Grid on {name}, {which} entries",
                    str(length),
                    f"rank {rank}",
                    "r",
                    median(own),
                )
    maps = {
        f"{which} entries, Q{q + 1}": {
            cell: float(pd.Series(own[q, :, place, 0]).median()) for cell, own in cells.items()
        }
        for place, which in ((0, "all"), (2, "hidden"))
        for q in QUINTILES
    }
    bench.figures[f"grid by severity on {name}"] = benchmark_figures.grids(
        maps, "block length", "rank", "median r"
    )


def _against_spline(
    bench: Benchmark,
    name: str,
    sensors: Sensors,
    library: Library,
    contestants: Sequence[Contestant],
) -> None:
    count = min(PAIRS, len(QUINTILES) * bench.count(DRAWS, 6))
    truth, hidden = library.draw(_PAIRED_QUINTILE, count, bench.rng(name, "pairs"))
    context = Context(sensors, seed=bench.settings.seed)

    def attempt(contestant: Contestant) -> Arrays:
        rng = bench.rng(name, "shuffles")
        # Each on its own: two surrogates may share a block, and one would show the other's gaps.
        problems = [Problem([x], [mask], context) for x, mask in zip(truth, hidden, strict=True)]
        fills = (fill for (fill,) in contestant.attempts(problems))
        return {
            "r": [scores(*triple, rng)[:, 0] for triple in zip(fills, truth, hidden, strict=True)]
        }

    found: dict[str, np.ndarray] = {}
    for each in in_turn(f"Against the spline on {name}", contestants):
        if own := bench.by(each, (name, "pairs"), attempt):
            found[each.name] = own["r"]
    for method, r in found.items():
        for place in (0, 2):
            add = partial(
                bench.add, f"Against the spline on {name}", f"{ENTRIES[place]} entries", method
            )
            known = np.isfinite(r[:, place])
            gains = (r - found[_RIVAL])[known, place]
            add("r", bootstrap(r[known, place], np.median))
            if gains.any():
                add("share of wins", bootstrap(gains > 0))
                add(
                    "p, signed ranks",
                    Estimate(stats.wilcoxon(gains, alternative="greater").pvalue, units=len(gains)),
                )
