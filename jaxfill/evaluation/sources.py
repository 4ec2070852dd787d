"""Finding a protocol's data in what `--data` names."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core import progress
from jaxfill.core.corpus import Corpus, Window
from jaxfill.core.errors import InputError
from jaxfill.evaluation import provenance
from jaxfill.evaluation.benchmark import Benchmark
from jaxfill.io import atomic
from jaxfill.io.buckets import Place
from jaxfill.numerics.signals import Signal

PREPARED = "jaxfill_dataset.json"
OWN = "data"  # in a benchmark's folder: what its protocol has prepared

_STAMP = "code_digest.txt"
_LONGEST_STRETCH = 1 << 21  # values
_WINDOWS_AT_ONCE = 32


def holding(root: Place, pattern: str, depth: int = 2) -> Path | None:
    """The nearest folder, at most `depth` below `root`, that has a file like `pattern`."""
    if not isinstance(root, Path):  # of a bucket, only prepared data sets are read
        return None
    for level in range(depth + 1):
        for file in sorted(root.glob("*/" * level + pattern)):
            return file.parents[pattern.count("/")]
    return None


def prepared(root: Place, kinds: Sequence[str]) -> list[Place]:
    """The prepared data sets of these kinds of signal, in or below `root`."""
    if isinstance(root, Path) and not holding(root, PREPARED, 3):
        return []  # without importing TFDS
    from jaxfill.data_pipelines.prepared import description, find

    return [folder for folder in find(root) if description(folder)["layout"]["kind"] in kinds]


def open_prepared(folder: Place) -> Corpus:
    from jaxfill.data_pipelines.prepared import open_corpus

    corpus = open_corpus(folder)
    if not corpus.ranges.get("test"):
        raise InputError(f"The data set in {folder} has no test split. Prepare it with one.")
    return corpus


def prepare(bench: Benchmark, dataset: str, source: Path, **options: Any) -> Place:
    """Runs a builder into the benchmark's folder, unless the same code has run it."""
    from jaxfill.data_pipelines import builder_class

    folder, code = bench.out / OWN, provenance.code_digest()
    if not ((folder / _STAMP).is_file() and (folder / _STAMP).read_text() == code):
        if folder.is_symlink():
            folder.unlink()  # What it points to is not the benchmark's own.
        elif folder.exists():
            shutil.rmtree(folder)
        atomic.make_folder(folder)
        atomic.write_text(folder / _STAMP, code)
    builder = builder_class(dataset)(source=source, data_dir=folder, **options)
    with progress.paused(f"Preparing {dataset}"):
        builder.download_and_prepare()
    return builder.folder


def windows_of(
    corpus: Corpus, split: str, name: str | None = None, most: int | None = None
) -> Iterator[Window]:
    """Of one participant or of all; with `most`, evenly spread ones."""
    ranges = corpus.ranges.get(split, {})
    indices = [index for who, own in ranges.items() if name in (None, who) for index in own]
    if most is not None and most < len(indices):
        indices = [indices[place * len(indices) // most] for place in range(most)]
    return windows_at(corpus, split, indices)


def windows_at(corpus: Corpus, split: str, indices: Sequence[int]) -> Iterator[Window]:
    """With NaN in the channels that are not good."""
    for first in range(0, len(indices), _WINDOWS_AT_ONCE):
        windows, some = corpus.windows[split], indices[first : first + _WINDOWS_AT_ONCE]
        at_once = getattr(windows, "__getitems__", None)
        for window in at_once(some) if at_once else map(windows.__getitem__, some):
            yield window._replace(signal=np.where(window.good[:, None], window.signal, np.nan))


def follows(window: Window, last: Window, sfreq: float) -> bool:
    is_next = abs((window.start - last.start) * sfreq - last.signal.shape[1]) < 0.5
    return is_next and last.recording == window.recording


def stretches(windows: Iterable[Window], sfreq: float) -> list[Signal]:
    """Windows that follow each other are joined."""
    runs: list[list[Window]] = []
    for window in windows:
        last = runs[-1][-1] if runs else window
        if follows(window, last, sfreq) and len(runs[-1]) * last.signal.size < _LONGEST_STRETCH:
            runs[-1].append(window)
        else:
            runs.append([window])
    return [np.concatenate([window.signal for window in run], axis=1) for run in runs]
