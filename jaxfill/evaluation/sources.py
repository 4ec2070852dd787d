"""Finding a protocol's data in what `--data` names."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core import progress
from jaxfill.core.corpus import Corpus, Window
from jaxfill.core.errors import InputError
from jaxfill.evaluation import provenance
from jaxfill.evaluation.trial import Trial
from jaxfill.numerics.signals import Signal

PREPARED = "jaxfill_dataset.json"

_LONGEST_STRETCH = 1 << 21  # values


def holding(root: Path, pattern: str, depth: int = 2) -> Path | None:
    """The nearest folder, at most `depth` below `root`, that has a file like `pattern`."""
    for level in range(depth + 1):
        for file in sorted(root.glob("*/" * level + pattern)):
            return file.parents[pattern.count("/")]
    return None


def prepared(root: Path, kinds: Sequence[str]) -> list[Path]:
    """The prepared data sets of these kinds of signal, in or below `root`."""
    found = [
        file.parent for level in range(4) for file in sorted(root.glob("*/" * level + PREPARED))
    ]
    if not found:
        return []
    from jaxfill.data_pipelines.prepared import description

    whole = (folder for folder in found if "incomplete" not in folder.name)
    return [folder for folder in whole if description(folder)["layout"]["kind"] in kinds]


def open_prepared(folder: Path) -> Corpus:
    from jaxfill.data_pipelines.prepared import open_corpus

    corpus = open_corpus(folder)
    if not corpus.ranges.get("test"):
        raise InputError(f"The data set in {folder} has no test split. Prepare it with one.")
    return corpus


def prepare(trial: Trial, dataset: str, source: Path, **options: Any) -> Path:
    """Runs a builder into the trial's folder, unless the same code has run it."""
    import tensorflow_datasets as tfds

    from jaxfill.data_pipelines import builder_class

    folder = trial.out / "data"
    provenance.discard_if_stale(folder)
    provenance.stamp(folder)
    builder = builder_class(dataset)(source=source, data_dir=folder, **options)
    tfds.disable_progress_bar()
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
    for index in indices:
        window = corpus.windows[split][index]
        yield window._replace(signal=np.where(window.good[:, None], window.signal, np.nan))


def stretches(windows: Iterable[Window], sfreq: float) -> list[Signal]:
    """Windows that follow each other are joined."""
    runs: list[list[Window]] = []
    for window in windows:
        last = runs[-1][-1] if runs else window
        follows = abs((window.start - last.start) * sfreq - last.signal.shape[1]) < 0.5
        if (
            follows
            and last.recording == window.recording
            and len(runs[-1]) * last.signal.size < _LONGEST_STRETCH
        ):
            runs[-1].append(window)
        else:
            runs.append([window])
    return [np.concatenate([window.signal for window in run], axis=1) for run in runs]
