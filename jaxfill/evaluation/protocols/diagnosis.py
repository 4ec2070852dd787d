"""PulseImpute on PTB-XL: what a classifier of clean ECG makes of a filled one, and twelve leads."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxfill.core.corpus import Corpus, Window, label_row
from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import find_one
from jaxfill.evaluation import detectors, entries, metrics, pulse_tasks, sources
from jaxfill.evaluation.batches import MOST_SIGNALS, Batched
from jaxfill.evaluation.benchmark import Arrays, Benchmark, in_turn
from jaxfill.evaluation.contestants import Contestant, Context, digest_of
from jaxfill.evaluation.intervals import Estimate, bootstrap, pooled
from jaxfill.evaluation.pulse_tasks import SFREQ, normalised_like
from jaxfill.io import exported
from jaxfill.io.buckets import Place
from jaxfill.methods.base import Sensors
from jaxfill.models.opening import open_network
from jaxfill.models.wiring import batch_of
from jaxfill.numerics.signals import Signal

SHARES = (0.1, 0.2, 0.3, 0.4, 0.5)
LOSSES = {"Transient": pulse_tasks.transient, "Extended": pulse_tasks.extended}
# The draft's. Each lead is masked on its own.
TWELVE_LEADS: dict[str, Callable[..., np.ndarray]] = {
    "20% of 0.04 s packets": partial(pulse_tasks.transient, share=0.2, block=4),
    "a gap of 3 s": partial(pulse_tasks.extended, share=0.3),
}
_ONE_LEAD_METHODS = ("mean", "linear", "fft", "beats", "beats:mode")
_BDC = "bdc_small"  # is trained first, which takes too long for a quick run
_TWELVE_LEAD_METHODS = ("mean", "knn", "factorization", "beats")
_QUICK_STEPS = 150
_TWELVE_LEAD_SHARE = 8  # one record in so many; each has twelve times the work

Chances = Float[np.ndarray, "record class"]


class _Classifier:
    def __init__(self, folder: Path) -> None:
        network, weights = open_network(folder)
        if not network.traits.classifies or network.layout.counts != [1]:
            raise InputError(f"{folder} is no classifier of one lead. Train the config xresnet.")
        self.classes = exported.read(folder).config["model"]["classes"].split(",")
        self.lead, self._size = network.layout.participants[0].ch_names[0], network.layout.window
        self.identity, self._network = digest_of(folder), Batched(network.impute, weights)

    def __call__(self, signals: Sequence[Signal]) -> Chances:
        """Each class's greatest chance, over windows that overlap by half."""
        starts = range(0, signals[0].shape[1] - self._size + 1, self._size // 2)
        windows = np.array([x[:, s : s + self._size] for x in signals for s in starts])
        chances = self._network(batch_of(windows))["chances"]
        return np.asarray(chances.reshape(len(signals), len(starts), -1).max(axis=1))


def run(bench: Benchmark, methods: Sequence[str]) -> None:
    folder = cache(partial(_prepared, bench))
    trained = () if bench.settings.quick else (_BDC,)
    one_lead, twelve = (
        entries.enter(bench, methods or own, prepare=folder)
        for own in ((*_ONE_LEAD_METHODS, *trained), _TWELVE_LEAD_METHODS)
    )
    corpus = sources.open_prepared(folder())
    count = bench.count(len(corpus.windows["test"]), 24)
    records = list(sources.windows_of(corpus, "test", most=count))
    spec = bench.settings.classifier or "xresnet_small"
    changes = {"steps": _QUICK_STEPS, "optimiser.warmup_steps": 10} if bench.settings.quick else {}
    is_export = Path(spec).is_dir()
    classify = _Classifier(
        Path(spec) if is_export else entries.trained(bench, spec, folder, changes)
    )
    bench.note(
        f"Data: {count} test records of {'/'.join(folder().parts[-3:-1])}. The classifier is "
        f"{Path(spec).name}, on lead {classify.lead}. A macro AUC covers the classes that the "
        "records hold. "
        "Intervals resample the records."
    )
    _one_lead(bench, corpus, records, classify, one_lead)
    _twelve_leads(bench, corpus, records[::_TWELVE_LEAD_SHARE], twelve)


def _prepared(bench: Benchmark) -> Place:
    found = [
        path for path in sources.prepared(bench.data, ("ecg",)) if "ptbxl" in path.parts[-3:-1]
    ]
    if len(found) > 1:
        raise InputError(f"{bench.data} holds several data sets. Name one of: {listing(found)}.")
    if found and sources.open_prepared(found[0]).layout.sfreq != SFREQ:
        raise InputError(f"{found[0]} is not at 100 Hz. Prepare it with --config official_100.")
    if found:
        return found[0]
    if source := sources.holding(bench.data, "ptbxl_database.csv"):
        return sources.prepare(bench, "ptbxl", source, config="official_100")
    raise InputError(f"{bench.data} holds no PTB-XL, neither its files nor prepared. Check --data.")


def _one_lead(
    bench: Benchmark,
    corpus: Corpus,
    records: Sequence[Window],
    classify: _Classifier,
    contestants: Sequence[Contestant],
) -> None:
    lead = find_one(classify.lead, list(corpus.layout.participants[0].ch_names))
    records = [record._replace(signal=record.signal[lead, None]) for record in records]
    truth = np.array([label_row(classify.classes, record.labels) for record in records])
    clean = _aucs(classify([record.signal for record in records]), truth, classify.classes)

    def attempt(
        draw: Callable[..., np.ndarray], part: Sequence[Window], contestant: Contestant
    ) -> Arrays:
        fills, masks = _filled(bench, part, (classify.lead,), draw, contestant)
        errors = []
        for record, fill, missing in zip(part, fills, masks, strict=True):
            pair = normalised_like(np.array([fill, record.signal]), record.signal, "ecg")
            errors.append(metrics.squared_error(pair[0], pair[1], missing))
        return {"chances": classify(fills), "error": errors}

    shares = SHARES[2:3] if bench.settings.quick else SHARES
    for loss, share in in_turn("One lead", [(loss, share) for loss in LOSSES for share in shares]):
        table, condition, draw = f"{loss} loss", f"{share:.0%}", partial(LOSSES[loss], share=share)
        unit = corpus.identity, classify.identity, loss, share
        for each in contestants:
            if found := _in_parts(bench, each, unit, records, partial(attempt, draw)):
                bench.add(table, condition, each.name, "MSE", bootstrap(found["error"], pooled))
                for metric, estimate in _aucs(found["chances"], truth, classify.classes).items():
                    bench.add(table, condition, each.name, metric, estimate)
        for metric, estimate in clean.items():
            bench.add(table, condition, "clean", metric, estimate)


def _twelve_leads(
    bench: Benchmark, corpus: Corpus, records: Sequence[Window], contestants: Sequence[Contestant]
) -> None:
    names = corpus.layout.participants[0].ch_names

    def attempt(
        draw: Callable[..., np.ndarray], part: Sequence[Window], contestant: Contestant
    ) -> Arrays:
        fills, masks = _filled(bench, part, names, draw, contestant)
        errors, peaks = [], []
        for record, fill, missing in zip(part, fills, masks, strict=True):
            errors.append(metrics.squared_error(fill, record.signal, missing))
            ours, real = (
                [detectors.christov(lead, SFREQ) for lead in np.nan_to_num(x)]
                for x in (fill, record.signal)
            )
            counts = list(map(partial(metrics.beat_counts, tolerance=2), ours, real, missing))
            peaks.append(np.sum(counts, axis=0)[[0, 2]])
        return {"error": errors, "peaks": peaks}

    for condition in in_turn("Twelve leads", list(TWELVE_LEADS)):
        work = partial(attempt, TWELVE_LEADS[condition])
        for each in contestants:
            if found := _in_parts(bench, each, (corpus.identity, condition), records, work):
                add = partial(bench.add, "Twelve leads", condition, each.name)
                add("RMSE, mV", bootstrap(found["error"], lambda sums: pooled(sums) ** 0.5))
                add("lost peaks recovered", bootstrap(found["peaks"], pooled))


def _filled(
    bench: Benchmark,
    records: Sequence[Window],
    names: tuple[str, ...],
    draw: Callable[..., np.ndarray],
    contestant: Contestant,
) -> tuple[list[Signal], list[np.ndarray]]:
    masks = [
        draw(record.signal.shape, rng=bench.rng(record.recording)) & np.isfinite(record.signal)
        for record in records
    ]
    context = Context(
        Sensors("ecg", SFREQ, names, np.full((len(names), 3), np.nan)), seed=bench.settings.seed
    )
    cases = [(record.signal, mask, context) for record, mask in zip(records, masks, strict=True)]
    return contestant.repaired(cases), masks


def _in_parts(
    bench: Benchmark,
    contestant: Contestant,
    unit: tuple[object, ...],
    records: Sequence[Window],
    work: Callable[..., Arrays],
) -> Arrays | None:
    parts = []
    for first in range(0, len(records), MOST_SIGNALS):
        part = bench.by(
            contestant, (*unit, first), partial(work, records[first : first + MOST_SIGNALS])
        )
        if part is None:
            return None
        parts.append(part)
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _aucs(chances: Chances, truth: np.ndarray, classes: Sequence[str]) -> dict[str, Estimate]:
    """For each group of labels, over the records that have one of it."""
    groups, found = np.array([name.partition(":")[0] for name in classes]), {}
    for group in dict.fromkeys(groups.tolist()):
        both = np.stack([chances, truth], axis=1)[:, :, groups == group]
        both = both[both[:, 1, 0] >= 0]
        interval = bootstrap(both, lambda x: metrics.macro_auc_by_ranks(x[:, 0], x[:, 1] > 0))
        value = metrics.macro_auc(both[:, 0], both[:, 1] > 0)
        found[f"AUC, {group}"] = interval._replace(value=value)
    return found
