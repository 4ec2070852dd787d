"""Opening a prepared data set."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds

from jaxfill.core import paths
from jaxfill.core.corpus import Corpus, Layout, Window
from jaxfill.core.errors import InputError, listing
from jaxfill.data_pipelines import examples
from jaxfill.io import versioned

DESCRIPTION = "jaxfill_dataset.json"
FORMAT_VERSION = 1


class _Windows(Sequence[Window]):
    def __init__(self, source: Any) -> None:
        self._source = source

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, index: Any) -> Any:
        if index >= len(self):
            raise IndexError(index)
        return examples.as_window(self._source[index])


def description(folder: Path) -> dict[str, Any]:
    return versioned.read(folder / DESCRIPTION, FORMAT_VERSION)


def open_corpus(path: str | os.PathLike[str]) -> Corpus:
    """`path` is the data set's folder, or one above it that holds no other."""
    folder = _find(paths.local(path))
    stored = description(folder)
    with examples.without_cloud():
        builder = tfds.builder_from_directory(str(folder))
        windows = {split: _Windows(builder.as_data_source(split)) for split in builder.info.splits}
    ranges = {}
    for split, counts in stored["counts"].items():
        edges = itertools.pairwise([0, *itertools.accumulate(counts.values())])
        ranges[split] = {name: range(*pair) for name, pair in zip(counts, edges, strict=True)}
    return Corpus(Layout.from_json(stored["layout"]), windows, ranges, stored["identity"])


def _find(path: Path) -> Path:
    found = [
        file.parent
        for depth in range(4)  # TFDS nests a data set as name/config/version
        for file in sorted(path.glob("*/" * depth + DESCRIPTION))
        if "incomplete" not in file.parent.name
    ]
    if not found:
        raise InputError(f"There is no prepared data set in {path}. Run `jaxfill prepare` first.")
    if len(found) > 1:
        raise InputError(f"{path} holds several data sets. Name one of: {listing(found)}.")
    return found[0]
