"""An experiment on random signals of the papers' shapes, to try or to time a step without data."""

import copy
import tempfile
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jaxfill.core import spans
from jaxfill.core.corpus import Corpus, Layout, Participant
from jaxfill.io import patterns
from jaxfill.models.batch import Batch, blank_batch
from jaxfill.models.table import recipe_of
from jaxfill.training.experiment import Experiment
from jaxfill.training.selection import Selection

_ELECTRODES = np.linspace(126, 64, 12).astype(int).tolist()  # AJILE12's range, for twelve people
_LEADS, _CLASSES = 12, 71  # of PTB-XL
_WINDOWS = {"electrodes": 400, "patterns": 30_000}  # by the kind of mask
_PTBXL_WINDOW = 1000


def experiment(config: ConfigDict) -> Experiment:
    """A config that has its own data keeps the shapes of those."""
    config = copy.deepcopy(config)
    selection = None if config.data.path or config.data.simulated else _selection(config)
    with tempfile.TemporaryDirectory(prefix="jaxfill-") as scratch:
        if config.masks.name == "patterns" and not config.masks.path:
            config.masks.path, length = f"{scratch}/gaps.csv", _WINDOWS["patterns"]
            starts = np.arange(0, length, 1000)
            gaps = spans.as_spans(np.c_[starts, starts + 300])
            patterns.write(Path(config.masks.path), [patterns.Pattern(gaps, length)])
        return Experiment(config, selection)


def batch(experiment: Experiment) -> Batch:
    """On the host. Its participants take turns, and their spare channels are missing."""
    layout, size = experiment.selection.layout, experiment.config.batch_size
    shape = size, max(layout.counts), layout.window
    rng, found = np.random.default_rng(0), blank_batch(shape, len(experiment.selection.classes))
    found.participant[:] = np.arange(size) % len(layout.counts)
    counts = np.array(layout.counts)[found.participant]
    found.missing[:] = (np.arange(shape[1]) >= counts[:, None])[..., None]
    pace, phase = rng.uniform(0.03, 0.3, (2, *shape[:2], 1))
    waves = np.sin(pace * np.arange(layout.window) + 20 * phase) + 0.3 * rng.normal(size=shape)
    found.signal[:] = np.where(found.missing, 0, waves)
    found.positions[:] = rng.uniform(-0.08, 0.08, found.positions.shape)
    if found.labels is not None:
        found.labels[:] = rng.random(found.labels.shape) < 0.1
    return found


def _selection(config: ConfigDict) -> Selection:
    recipe, data, is_neural = (
        recipe_of(config.model),
        config.data,
        config.masks.name == "electrodes",
    )
    if data.separate_channels or data.channels:
        counts = [1 if data.separate_channels else len(data.channels.split(","))]
    elif is_neural:
        counts = _ELECTRODES if recipe.serves in ("each", "positions") else _ELECTRODES[:1]
    else:
        counts = [1 if config.masks.name == "patterns" else _LEADS]
    people = tuple(
        Participant(str(index), tuple(map(str, range(n))), (None,) * n, (1.0,) * n)
        for index, n in enumerate(counts)
    )
    window = data.window or _WINDOWS.get(config.masks.name, _PTBXL_WINDOW)
    layout = Layout("ieeg" if is_neural else "ecg", 100.0, window, "channel", people)
    ranges = {"train": {who.name: range(1000) for who in people}}
    rows = {who.name: list(range(len(who.ch_names))) for who in people}
    classes = tuple(f"class:{n}" for n in range(_CLASSES)) if recipe.classifies else ()
    return Selection(Corpus(layout, {}, ranges, "synthetic"), layout, rows, classes)
