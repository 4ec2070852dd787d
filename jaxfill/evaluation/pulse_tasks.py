"""The signals and gaps of the PulseImpute tasks, at 100 Hz, and of a user's own data set."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from jaxfill import io
from jaxfill.core import spans
from jaxfill.core.corpus import Corpus
from jaxfill.core.errors import InputError
from jaxfill.evaluation import sources
from jaxfill.evaluation.benchmark import Benchmark
from jaxfill.evaluation.metrics import Missing
from jaxfill.io import guards, patterns
from jaxfill.io.buckets import Place
from jaxfill.numerics.resampling import resample
from jaxfill.numerics.signals import Signal

SFREQ = 100.0
FIVE_MINUTES = 30_000
# The weights of `beats` have seen the records before it, and no patient is on both sides.
FIRST_BIDMC_TEST = 33

_BIDMC_NAMES = {"ecg": "II", "ppg": "PLETH"}
_PUBLISHED = ("mimic_ecg", "mimic_ppg", "ptbxl_transient_30", "ptbxl_extended_30")
_AUTHORS = ("brits", "brits_gail", "naomi", "deepmvi", "vanilla", "conv9", "bdc")
_BINS = 50
_SHORTEST_SECONDS = 2.0  # a detector of beats needs some of them
_SHARE, _PACKET_SECONDS, _TURN_SECONDS = 0.3, 0.05, 10.0  # the paper's losses on PTB-XL
_DRAWS = 100


@dataclass(frozen=True)
class Case:
    truth: Signal
    missing: Missing
    published: Mapping[str, Signal] = field(default_factory=dict)  # the authors' fills
    ch_names: tuple[str, ...] = ()  # where they are not the task's one channel
    participant: str = ""


@dataclass(frozen=True)
class Task:
    name: str
    kind: str
    channel: str
    count: int
    case: Callable[[int], Case]
    sfreq: float = SFREQ
    identity: str = ""  # of a prepared data set, which may be replaced between two runs
    channels: int = 1  # at most

    @property
    def table(self) -> str:
        return f"{self.kind.upper()} in the gaps"


def normalised_like(signals: np.ndarray, truth: Signal, kind: str) -> np.ndarray:
    """By what takes each channel of the truth into [-1, 1], about its mode or a PPG's mean."""

    def centre(row: np.ndarray) -> float:
        counts, edges = np.histogram(row, _BINS)
        return float(edges[counts.argmax() :][:2].mean() if kind == "ecg" else row.mean())

    centres = np.array([[centre(row[np.isfinite(row)])] for row in truth])
    scales = np.nanmax(np.abs(truth - centres), axis=1, keepdims=True)
    return (signals - centres) / np.where(scales > 0, scales, 1)


def transient(
    shape: tuple[int, ...], share: float, rng: np.random.Generator, block: int = 5
) -> Missing:
    return (rng.random((shape[0], -(-shape[1] // block))) <= share).repeat(block, axis=1)[
        :, : shape[1]
    ]


def extended(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> Missing:
    size, time = round(share * shape[1]), np.arange(shape[1])
    start = rng.integers(shape[1] - size, size=(shape[0], 1))
    return (start <= time) & (time < start + size)


def find(bench: Benchmark) -> list[Task]:
    tasks = [*_published(bench), *_bidmc(bench), *_prepared(bench)]
    if not tasks:
        raise InputError(
            f"{bench.data} holds neither bidmc, nor PulseImpute's published outputs, nor a "
            f"prepared data set of ECG or PPG to test on. Check --data. {' '.join(bench.notes)}"
        )
    return tasks


def _published_signals(path: Path) -> dict[str, np.ndarray]:
    """Each array as (case, 1, time)."""
    with guards.reading(path, "published outputs"):
        with guards.library("NumPy"), path.open("rb") as file, np.load(file) as archive:
            stored = {
                key: archive[key] for key in ("truth", "missing", *_AUTHORS) if key in archive
            }
        if not {"truth", "missing"} <= set(stored):
            raise InputError("it lacks the array `truth` or `missing`")
        for key, array in stored.items():
            if np.ndim(array) != 2 or array.dtype.kind not in "biuf":
                raise InputError(f"`{key}` is not an array of numbers of shape (case, time)")
            if array.shape != stored["truth"].shape:
                raise InputError(f"`{key}` and `truth` differ in shape")
    return {key: array[:, None] for key, array in stored.items()}


def _published(bench: Benchmark) -> Iterator[Task]:
    for name in _PUBLISHED:
        if folder := sources.holding(bench.data, f"{name}.npz"):
            path = folder / f"{name}.npz"
            stored = _published_signals(path)
            cases = [
                Case(
                    truth.astype(float),
                    stored["missing"][row],
                    {key: stored[key][row] for key in _AUTHORS if key in stored},
                )
                for row, truth in enumerate(stored["truth"])
            ]
            kind = "ppg" if "ppg" in name else "ecg"
            yield Task(
                f"published {name}",
                kind,
                kind.upper(),
                bench.count(len(cases), 2),
                cases.__getitem__,
            )


def _bidmc(bench: Benchmark) -> Iterator[Task]:
    folder = sources.holding(bench.data, "bidmc[0-9][0-9].hea")
    found = sorted(folder.glob("bidmc[0-9][0-9].hea")) if folder else []
    headers = [header for header in found if int(header.stem[-2:]) >= FIRST_BIDMC_TEST]

    def task(kind: str) -> Task:
        rows = _patterns(bench, kind)

        def case(index: int) -> Case:
            recording = io.read(headers[index])
            names = [name.strip(", ") for name in recording.ch_names]
            signal = recording.get_data()[names.index(_BIDMC_NAMES[kind]), None]
            truth = resample(signal, Fraction(round(SFREQ), round(recording.sfreq)))[
                :, :FIVE_MINUTES
            ]
            return Case(
                truth, _mask(rows[int(bench.rng("bidmc", kind, index).integers(len(rows)))], truth)
            )

        return Task(f"bidmc {kind}", kind, _BIDMC_NAMES[kind], bench.count(len(headers), 1), case)

    return (task(kind) for kind in _BIDMC_NAMES if headers)


def _prepared(bench: Benchmark) -> Iterator[Task]:
    for folder in sources.prepared(bench.data, ("ecg", "ppg")):
        corpus, name = sources.open_prepared(folder), " ".join(folder.parts[-3:-1])
        layout = corpus.layout
        shape = layout.sfreq, layout.window, max(layout.counts), layout.scaling
        if shape == (SFREQ, FIVE_MINUTES, 1, "own"):
            yield _curated(bench, corpus, name)
        else:
            yield from _own(bench, corpus, name)


def _curated(bench: Benchmark, corpus: Corpus, name: str) -> Task:
    kind, windows = corpus.layout.kind, corpus.windows["test"]
    rows = _patterns(bench, kind)

    def case(index: int) -> Case:
        truth = windows[index].signal.astype(float)
        return Case(truth, _mask(rows[index // 4 % len(rows)], truth))  # the paper's pairing

    return Task(
        name, kind, kind.upper(), bench.count(len(windows), 1), case, SFREQ, corpus.identity
    )


def _own(bench: Benchmark, corpus: Corpus, name: str) -> Iterator[Task]:
    """Methods get the signals as they are stored. All channels lose the same moments."""
    layout, runs = corpus.layout, _runs(corpus)
    if not runs:
        bench.note(f"{name} has no unbroken test signal of {_SHORTEST_SECONDS:g} s.")
        return
    count = bench.count(len(runs), 2)
    losses: dict[str, Callable[..., Missing]] = {"transient": _packets, "extended": _long_gaps}
    if bench.settings.patterns or _patterns_file(bench, layout.kind):
        losses["wearable"] = partial(_excerpt, _patterns(bench, layout.kind))
    bench.note(
        f"{name}: {count} test signals at {layout.sfreq:g} Hz, joined from consecutive windows "
        f"up to five minutes. Transient loss is {_SHARE:.0%} in packets of "
        f"{_PACKET_SECONDS:g} s, and extended loss one gap of {_SHARE:.0%} in every "
        f"{_TURN_SECONDS:g} s. --patterns adds wearable gaps."
    )

    def case(loss: str, index: int) -> Case:
        who, rows = runs[index * len(runs) // count]
        windows = sources.windows_at(corpus, "test", rows)
        truth = np.concatenate([window.signal for window in windows], axis=1).astype(float)
        lost = losses[loss](truth.shape[1], layout.sfreq, bench.rng(name, loss, rows.start))
        names = layout.participants[layout.names.index(who)].ch_names
        return Case(truth, lost.repeat(len(truth), axis=0), {}, names, who)

    for loss in losses:
        facts = layout.sfreq, corpus.identity, max(layout.counts)
        yield Task(f"{name}, {loss}", layout.kind, "", count, partial(case, loss), *facts)


def _runs(corpus: Corpus) -> list[tuple[str, range]]:
    """The test windows that follow each other for up to five minutes, with their participant."""
    sfreq, size = corpus.layout.sfreq, corpus.layout.window
    most = max(int(FIVE_MINUTES / SFREQ * sfreq / size), 1)
    runs: list[tuple[str, range]] = []
    for who, own in corpus.ranges["test"].items():
        last = None
        for index, window in zip(own, sources.windows_at(corpus, "test", own), strict=True):
            if not np.isfinite(window.signal).any():
                continue
            if last and sources.follows(window, last, sfreq) and len(runs[-1][1]) < most:
                runs[-1] = who, range(runs[-1][1].start, index + 1)
            else:
                runs.append((who, range(index, index + 1)))
            last = window
    return [(who, rows) for who, rows in runs if len(rows) * size >= _SHORTEST_SECONDS * sfreq]


def _packets(length: int, sfreq: float, rng: np.random.Generator) -> Missing:
    return transient((1, length), _SHARE, rng, max(round(_PACKET_SECONDS * sfreq), 1))


def _long_gaps(length: int, sfreq: float, rng: np.random.Generator) -> Missing:
    turns = np.array_split(np.arange(length), max(round(length / sfreq / _TURN_SECONDS), 1))
    return np.concatenate([extended((1, len(turn)), _SHARE, rng) for turn in turns], axis=1)


def _excerpt(
    rows: Sequence[patterns.Pattern], length: int, sfreq: float, rng: np.random.Generator
) -> Missing:
    """A random stretch of a pattern, in which something is lost and something is left."""
    times = (np.arange(length) * SFREQ / sfreq).astype(int)
    for _ in range(_DRAWS):
        pattern = rows[int(rng.integers(len(rows)))]
        start = rng.integers(max(pattern.length - times[-1], 1))
        lost = spans.to_mask(pattern.gaps, 0, pattern.length)[(start + times) % pattern.length]
        if lost.any() and not lost.all():
            return lost[None]
    return np.zeros((1, length), bool)


def _patterns_file(bench: Benchmark, kind: str) -> Path | None:
    """From --patterns, or else from in or beside the data."""
    name, given = f"missing_{kind}_test.csv", bench.settings.patterns
    if given and Path(given).is_file():
        return Path(given)
    roots: list[tuple[Place, int]] = [(bench.data, 3), (bench.data.parent / "pulseimpute", 2)]
    for root, depth in [(Path(given), 3)] if given else roots:
        if folder := sources.holding(root, name, depth):
            return folder / name
    return None


def _patterns(bench: Benchmark, kind: str) -> Sequence[patterns.Pattern]:
    if file := _patterns_file(bench, kind):
        return patterns.read(file)
    raise InputError(
        f"There is no missing_{kind}_test.csv in {bench.settings.patterns or bench.data}. Name its "
        "folder with --patterns."
    )


def _mask(pattern: patterns.Pattern, truth: Signal) -> Missing:
    return np.resize(spans.to_mask(pattern.gaps, 0, pattern.length), truth.shape)
