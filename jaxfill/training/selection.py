"""Which participants and channels of a corpus an experiment uses, and so its model's layout."""

import itertools
import zlib
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int
from ml_collections import ConfigDict

from jaxfill.core.corpus import Corpus, Layout, Participant
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.labels import electrode, find_one
from jaxfill.data_pipelines.simulated import simulated_corpus
from jaxfill.models.table import recipe_of


@dataclass(frozen=True)
class Selection:
    corpus: Corpus
    layout: Layout  # the model's; it may know participants whom the corpus lacks
    rows: dict[str, list[int]]  # by participant, the stored channels in the model's order
    classes: tuple[str, ...] = ()  # of a classifier

    def ranges(self, split: str) -> dict[str, range]:
        stored = self.corpus.ranges.get(split, {})
        return {name: stored[name] for name in self.rows if stored.get(name)}

    def windows(self, split: str) -> Int[np.ndarray, " n"]:
        """The indices of those that are used."""
        return np.fromiter(itertools.chain(*self.ranges(split).values()), np.int64)

    def owners(self, split: str, windows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Each window's participant, as her number in `layout`."""
        numbers = {name: number for number, name in enumerate(self.layout.names)}
        own = sorted((x.start, numbers[name]) for name, x in self.ranges(split).items())
        firsts, owners = np.transpose(own)
        return owners[np.searchsorted(firsts, windows, "right") - 1]

    def choices(self, split: str, windows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The signals that each window offers: one, or with separate channels one for each."""
        used = np.array([len(self.rows.get(name, ())) for name in self.layout.names])
        return (used // self.layout.counts)[self.owners(split, windows)]

    @property
    def starts(self) -> int:
        """The places in a stored window at which the model's can begin."""
        return self.corpus.layout.window - self.layout.window + 1

    @property
    def stored_bytes(self) -> int:
        """Of the largest window that is used, with all its channels."""
        stored = self.corpus.layout
        used = (who for who in stored.participants if who.name in self.rows)
        return 4 * stored.window * max(len(who.ch_names) for who in used)


def select(config: ConfigDict, inherited: Layout | None = None) -> Selection:
    """`inherited` is the layout of the model that training starts from."""
    corpus, recipe = _open(config.data), recipe_of(config.model)
    stored, serves = corpus.layout, recipe.serves
    wanted, channels = _names(config.data.participants), _names(config.data.channels)
    for name in wanted:
        require_choice("participant", name, stored.names)
    # Somebody who was held out whole is for testing, and the model gets no layers for her.
    trainable = [name for name in stored.names if corpus.ranges.get("train", {}).get(name)]
    if idle := [name for name in wanted if name not in trainable]:
        raise InputError(
            f"There is no training window of {listing(idle)}. Choose the others with "
            "--config.data.participants."
        )
    if not trainable:
        raise InputError("The data set has no training window. Prepare it with another --test.")
    if config.data.window > stored.window:
        raise InputError(
            f"data.window is {config.data.window}, but the stored windows have {stored.window} "
            "samples. Choose fewer, or prepare longer windows."
        )
    is_common = config.data.common_scale or serves == "positions"
    scaling = "common" if is_common and stored.scaling == "channel" else stored.scaling
    layout = replace(stored, window=config.data.window or stored.window, scaling=scaling)

    known = {who.name: who for who in inherited.participants} if inherited else {}
    known = known if serves == "each" else {}
    rows = {}
    for index, who in enumerate(stored.participants):
        if who.name not in (wanted or trainable):
            continue
        if who.name in known:
            rows[who.name] = _rows_of(known[who.name], who)
            continue
        named = [find_one(name, list(who.ch_names)) for name in channels]
        rows[who.name] = named or _subset(who, tuple(config.data.electrodes), is_first=index == 0)
        if serves == "positions":
            rows[who.name] = _placed(who, rows[who.name])
        shown = rows[who.name][:1] if config.data.separate_channels else rows[who.name]
        known[who.name] = _scaled(who.subset(shown), scaling)
    selection = Selection(corpus, replace(layout, participants=tuple(known.values())), rows)
    if serves == "one" and len(rows) > 1:
        raise InputError(
            f"{config.model.name} serves one participant, and the data set has {listing(rows)}. "
            f"Choose one, as in --config.data.participants={next(iter(rows))}."
        )
    if config.data.separate_channels and serves != "everybody":
        raise InputError(f"{config.model.name} needs its channels together, not separate_channels.")
    sets = {tuple(map(electrode, who.ch_names)) for who in known.values()}
    if serves == "everybody" and len(sets) > 1 and max(selection.layout.counts) > 1:
        raise InputError(
            f"{config.model.name} needs the same channels of everybody. Choose them with "
            "--config.data.channels, or set --config.data.separate_channels."
        )
    if recipe.classifies:
        classes = _names(config.model.classes) or _labels(
            selection, _names(config.model.label_groups)
        )
        return replace(selection, classes=tuple(classes))
    return selection


def _labels(selection: Selection, groups: list[str]) -> list[str]:
    indices = selection.windows("train").tolist()
    found = {label for window in selection.corpus.read("train", indices) for label in window.labels}
    if classes := sorted(label for label in found if label.partition(":")[0] in groups):
        return classes
    raise InputError(
        f"No training window has a label of {listing(groups)}. Prepare ptbxl for a classifier."
    )


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _open(data: ConfigDict) -> Corpus:
    if data.path:
        from jaxfill.data_pipelines.prepared import open_corpus

        return open_corpus(data.path)
    if not data.simulated:
        raise InputError("Name a prepared data set, as in --config.data.path=data.")
    return simulated_corpus(data.simulated)


def _subset(who: Participant, counts: tuple[int, ...], is_first: bool) -> list[int]:
    """The same for every seed, so that runs can be compared. The first gets the most."""
    if not any(counts):
        return list(range(len(who.ch_names)))
    if len(counts) != 2 or not 0 < counts[0] <= counts[1]:
        raise InputError(
            f"data.electrodes must be a least and a most, as in (40,64), not {counts}."
        )
    rng = np.random.default_rng(zlib.crc32(who.name.encode()))
    count = counts[1] if is_first else rng.integers(counts[0], counts[1] + 1)
    return sorted(rng.permutation(len(who.ch_names))[:count].tolist())


def _placed(who: Participant, rows: list[int]) -> list[int]:
    placed = [row for row in rows if who.positions[row]]
    if not placed:
        raise InputError(f"This model reads positions, and no channel of {who.name} has one.")
    return placed


def _rows_of(known: Participant, stored: Participant) -> list[int]:
    if absent := [name for name in known.ch_names if name not in stored.ch_names]:
        raise InputError(
            f"The model in init_from knows a {known.name} with the channels {listing(absent)}, "
            "which this data set's lacks. If it is another person, give their folder another name."
        )
    return [stored.ch_names.index(name) for name in known.ch_names]


def _scaled(who: Participant, scaling: str) -> Participant:
    same = {"common": float(np.median(who.scales)), "own": 1.0}.get(scaling)
    return who if same is None else replace(who, scales=(same,) * len(who.scales))
