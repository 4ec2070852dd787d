"""Choose the bounded sample of a recording, and of its history, that methods learn from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxfill.core import holdout, spans
from jaxfill.core.labels import HEART_KINDS, NEURAL_KINDS
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.detect import Findings
from jaxfill.engine.read.group import Group
from jaxfill.engine.read.inputs import counterparts
from jaxfill.methods.base import Companion, Sensors
from jaxfill.numerics.signals import Signal

_SECONDS = 180.0
_MOST_VALUES = 4_000_000
_LEAST_SECONDS = 20.0
_PARTS = 6
_MOST_EXCERPTS = 128
_SHARE_OF_SEVERAL = 2.0  # several recordings together give this many times the evidence of one
# The gaps that a model for later use is checked on: the shortest and the longest, in seconds.
_USUAL_SPANS = (0.1, 2.0)
_USUAL_BLACKOUTS = dict.fromkeys(NEURAL_KINDS, (0.02, 0.2)) | dict.fromkeys(HEART_KINDS, (0.2, 4.0))

History = Sequence[tuple[Recording, Sequence[Findings]]]


def excerpts(group: Group) -> list[Signal]:
    group = _without_bad_spans(group)
    return [group.read(start, stop) for start, stop in _choose(group).tolist()]


def excerpts_of_all(groups: Sequence[Group]) -> tuple[list[Signal], list[list[Companion]]]:
    """Excerpts of the same channels in several recordings, and the companions of each.

    There are no companions if the real gaps mostly go without, since the self-check must be no
    easier than they are.
    """
    share = min(_SHARE_OF_SEVERAL / len(groups), 1.0)
    chosen = [
        (g, start, stop)
        for g in map(_without_bad_spans, groups)
        for start, stop in _choose(g, share).tolist()
    ]
    are_helped = all(
        g.companions and 2 * spans.total(g.total_losses) <= spans.total(g.blackouts) for g in groups
    )
    companions = [g.read_companions(start, stop) for g, start, stop in chosen] if are_helped else []
    return [g.read(start, stop) for g, start, stop in chosen], companions


def history_excerpts(group: Group, history: History) -> list[Signal]:
    """Excerpts of the earlier recordings, in the rows of `group`."""
    parts = []
    for earlier, findings in history:
        same = counterparts(group.recording, earlier)
        found = {row: i for row, pick in enumerate(group.picks) if (i := same[pick]) is not None}
        for excerpt in excerpts(Group.of(earlier, list(found.values()), findings)) if found else ():
            parts.append(np.full((len(group.picks), excerpt.shape[1]), np.nan))
            parts[-1][list(found)] = excerpt
    return parts


def gap_shapes(
    group: Group, skipped: Spans, rng: np.random.Generator
) -> list[list[holdout.GapShape]]:
    """Samples of the spans and of the blackouts that are to be filled."""
    dark = group.dark
    lone = [
        spans.as_spans() if dead else spans.difference(gaps, dark)
        for gaps, dead in zip(group.gaps, group.dead, strict=True)
    ]
    everyone = np.flatnonzero(~group.dead)
    blackouts = holdout.sample_shapes([spans.difference(dark, skipped)], rng)
    return [
        holdout.sample_shapes(lone, rng),
        [holdout.GapShape(everyone, s.length) for s in blackouts],
    ]


def usual_gap_shapes(
    sensors: Sensors, live: np.ndarray, rng: np.random.Generator
) -> list[list[holdout.GapShape]]:
    """Spans of one channel and blackouts, for a model that does not know its gaps yet."""

    def lengths(seconds: tuple[float, float]) -> list[int]:
        low, high = np.log(seconds)
        drawn = np.exp(rng.uniform(low, high, holdout.MOST_SHAPES))
        return np.ceil(drawn * sensors.sfreq).astype(int).tolist()

    rows = np.resize(rng.permutation(live), (holdout.MOST_SHAPES, 1))
    lone = list(map(holdout.GapShape, rows, lengths(_USUAL_SPANS))) if len(live) > 1 else []
    return [lone, [holdout.GapShape(live, n) for n in lengths(_USUAL_BLACKOUTS[sensors.kind])]]


def _without_bad_spans(group: Group) -> Group:
    """A repair leaves those as they are, but must not learn from them."""
    return replace(group, gaps=[group.with_bad_spans(gaps) for gaps in group.gaps])


def _choose(group: Group, share: float = 1.0) -> Spans:
    """Stretches spread over the recording, and more for channels that those would miss."""
    sfreq = group.sensors.sfreq
    affordable = max(_MOST_VALUES / len(group.picks), _LEAST_SECONDS * sfreq)
    budget = max(share * min(_SECONDS * sfreq, affordable), 2048)
    parts = max(round(share * _PARTS), 1)
    if group.length <= budget and len(group.segments) == 1 and not len(group.padding):
        return spans.as_spans() if group.dead.all() else group.segments
    size = group.length if group.length <= budget else budget / parts
    cuts = [np.linspace(a, b, int(np.ceil((b - a) / size)) + 1) for a, b in group.segments]
    slots = np.concatenate([spans.as_spans(np.c_[edges[:-1], edges[1:]]) for edges in cuts])
    seen = np.array([spans.lengths(slots) - spans.overlaps(gaps, slots) for gaps in group.gaps])
    seen[:, spans.overlaps(group.padding, slots) > 0] = 0
    useful = np.flatnonzero(seen.any(axis=0))
    if not len(useful):
        return spans.as_spans()
    count = int(np.clip(round(budget / spans.lengths(slots[useful]).mean()), 1, _MOST_EXCERPTS))
    strata = np.array_split(useful, min(count, len(useful)))
    chosen = []
    for stratum in strata:
        total = seen[:, stratum].sum(axis=0)
        good = stratum[total >= 0.9 * total.max()]
        chosen.append(good[len(good) // 2])
    needed = np.minimum(seen.sum(axis=1) / 2, budget / parts)
    for _ in range(4 * parts):
        short = (needed - seen[:, chosen].sum(axis=1)).clip(0)
        gain = np.minimum(seen, short[:, None]).sum(axis=0)
        gain[chosen] = 0
        if not gain.any():
            break
        chosen.append(np.argmax(gain))
    return slots[np.sort(chosen)]
