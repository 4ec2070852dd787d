"""Opening a prepared data set."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds

from jaxfill.core.corpus import Corpus, Layout, Window
from jaxfill.core.errors import InputError, listing
from jaxfill.data_pipelines import examples, revisions
from jaxfill.data_pipelines.records import Part, Records
from jaxfill.io import buckets, versioned
from jaxfill.io.buckets import Place

DESCRIPTION = "jaxfill_dataset.json"
INFO = "dataset_info.json"  # TFDS's, which is written last
FORMAT_VERSION = 1

_DEPTH = 3  # TFDS nests a data set as name/config/version


class _Windows(Sequence[Window]):
    def __init__(self, records: Records) -> None:
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.__getitems__(range(len(self))[index])
        return examples.as_window(self._records[index])

    def __getitems__(self, indices: Sequence[int]) -> list[Window]:
        return list(map(examples.as_window, self._records.__getitems__(indices)))

    def each(self, indices: Iterable[int]) -> Iterator[Window]:
        return map(examples.as_window, self._records.each(indices))


def absolute(name: str | os.PathLike[str]) -> Place:
    """The place as any process would find it, whatever its current folder."""
    place = buckets.locate(name)
    return place.resolve() if isinstance(place, Path) else place


def is_whole(folder: Place) -> bool:
    return {DESCRIPTION, INFO} <= set(buckets.names_in(folder))


def description(folder: Place) -> dict[str, Any]:
    return versioned.read(folder / DESCRIPTION, FORMAT_VERSION)


def open_corpus(path: str | os.PathLike[str]) -> Corpus:
    """`path` is the data set's folder, or one above it that holds no other. It may be in a bucket.

    Threads may share the corpus, and it can be pickled.
    """
    folder = _only(absolute(path))
    stored = description(folder)
    with examples.without_cloud(), buckets.explained(folder):
        builder = tfds.builder_from_directory(str(folder))
    revisions.warn(builder.name, folder, stored)
    splits = builder.info.splits
    records = {str(split): _records(splits[split]) for split in splits}
    windows = {split: _Windows(own) for split, own in records.items()}
    shards = {split: own.edges[:-1] for split, own in records.items()}
    ranges = {}
    for split, counts in stored["counts"].items():
        edges = itertools.pairwise([0, *itertools.accumulate(counts.values())])
        ranges[split] = {name: range(*pair) for name, pair in zip(counts, edges, strict=True)}
    return Corpus(Layout.from_json(stored["layout"]), windows, ranges, stored["identity"], shards)


def with_our_reader(sources: Any) -> Any:
    """TFDS's data sources, in any nesting, made to read buckets and to keep few files open."""
    if isinstance(sources, dict | list | tuple):
        for each in sources.values() if isinstance(sources, dict) else sources:
            with_our_reader(each)
    else:
        sources.data_source = _records(sources.dataset_info.splits[sources.split])
    return sources


def find(folder: Place, depth: int = _DEPTH) -> Iterator[Place]:
    """The whole data sets in or below a folder."""
    names = buckets.names_in(folder)
    if {DESCRIPTION, INFO} <= set(names):
        if "incomplete" not in folder.name:  # TFDS's name for a folder that it was writing
            yield folder
    elif depth:
        for name in names:
            if not name.startswith(".staged-") and _is_folder(folder / name):
                yield from find(folder / name, depth - 1)


def _is_folder(place: Place) -> bool:
    if isinstance(place, Path) and not os.access(place, os.R_OK | os.X_OK):
        return False
    with buckets.explained(place):
        return place.is_dir()


def _only(path: Place) -> Place:
    found = list(find(path))
    if not found:
        raise InputError(
            f"There is no prepared data set in {path}. Run `jaxfill prepare` first, or again if it "
            "was stopped."
        )
    if len(found) > 1:
        raise InputError(f"{path} holds several data sets. Name one of: {listing(found)}.")
    return found[0]


def _records(split: Any) -> Records:
    if not split.file_instructions:
        return Records([])
    folder = split.file_instructions[0].filename.rpartition("/")[0]
    versions: Mapping[str, buckets.Version | None] = (
        buckets.versions_in(folder)
        if buckets.is_remote(folder)
        else dict.fromkeys(buckets.names_in(Path(folder)))
    )
    files = [(Path(each.filename).name, each) for each in split.file_instructions]
    if absent := [name for name, _ in files if name not in versions]:
        raise InputError(f"{folder} lacks {listing(absent)}. Copy it whole, or prepare it again.")
    return Records(
        [
            Part(x.filename, range(x.skip, x.skip + x.take), x.examples_in_shard, versions[name])
            for name, x in files
        ]
    )
