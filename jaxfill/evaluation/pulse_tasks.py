"""The signals and gaps of the PulseImpute tasks, all at 100 Hz."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxfill import io
from jaxfill.core import spans
from jaxfill.core.errors import InputError
from jaxfill.evaluation import sources
from jaxfill.evaluation.metrics import Missing
from jaxfill.evaluation.trial import Trial
from jaxfill.io import guards, patterns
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


@dataclass(frozen=True)
class Case:
    truth: Signal
    missing: Missing
    published: Mapping[str, Signal] = field(default_factory=dict)  # the authors' fills


@dataclass(frozen=True)
class Task:
    name: str
    kind: str
    channel: str
    count: int
    case: Callable[[int], Case]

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


def find(trial: Trial) -> list[Task]:
    tasks = [*_published(trial), *_bidmc(trial), *_prepared(trial)]
    if not tasks:
        raise InputError(
            f"{trial.data} holds neither bidmc, nor PulseImpute's published outputs, nor a "
            "prepared data set of five-minute signals. Check --data."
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


def _published(trial: Trial) -> Iterator[Task]:
    for name in _PUBLISHED:
        if folder := sources.holding(trial.data, f"{name}.npz"):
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
                trial.count(len(cases), 2),
                cases.__getitem__,
            )


def _bidmc(trial: Trial) -> Iterator[Task]:
    folder = sources.holding(trial.data, "bidmc[0-9][0-9].hea")
    found = sorted(folder.glob("bidmc[0-9][0-9].hea")) if folder else []
    headers = [header for header in found if int(header.stem[-2:]) >= FIRST_BIDMC_TEST]

    def task(kind: str) -> Task:
        rows = _patterns(trial, kind)

        def case(index: int) -> Case:
            recording = io.read(headers[index])
            names = [name.strip(", ") for name in recording.ch_names]
            signal = recording.get_data()[names.index(_BIDMC_NAMES[kind]), None]
            truth = resample(signal, Fraction(round(SFREQ), round(recording.sfreq)))[
                :, :FIVE_MINUTES
            ]
            return Case(
                truth, _mask(rows[int(trial.rng("bidmc", kind, index).integers(len(rows)))], truth)
            )

        return Task(f"bidmc {kind}", kind, _BIDMC_NAMES[kind], trial.count(len(headers), 1), case)

    return (task(kind) for kind in _BIDMC_NAMES if headers)


def _prepared(trial: Trial) -> Iterator[Task]:
    def task(folder: Path) -> Task | None:
        corpus = sources.open_prepared(folder)
        layout, windows = corpus.layout, corpus.windows["test"]
        if (layout.sfreq, layout.window, max(layout.counts)) != (SFREQ, FIVE_MINUTES, 1):
            return None
        rows = _patterns(trial, layout.kind)

        def case(index: int) -> Case:
            truth = windows[index].signal.astype(float)
            return Case(truth, _mask(rows[index // 4 % len(rows)], truth))  # the paper's pairing

        name = " ".join(folder.parts[-3:-1])
        return Task(name, layout.kind, layout.kind.upper(), trial.count(len(windows), 1), case)

    return filter(None, map(task, sources.prepared(trial.data, ("ecg", "ppg"))))


def _patterns(trial: Trial, kind: str) -> Sequence[patterns.Pattern]:
    """From --patterns, or else from in or beside the data."""
    name, given = f"missing_{kind}_test.csv", trial.settings.patterns
    if given and Path(given).is_file():
        return patterns.read(Path(given))
    for root, depth in (
        [(Path(given), 3)] if given else [(trial.data, 3), (trial.data.parent / "pulseimpute", 2)]
    ):
        if folder := sources.holding(root, name, depth):
            return patterns.read(folder / name)
    raise InputError(
        f"There is no {name} in {given or trial.data}. Name its folder with --patterns."
    )


def _mask(pattern: patterns.Pattern, truth: Signal) -> Missing:
    return np.resize(spans.to_mask(pattern.gaps, 0, pattern.length), truth.shape)
