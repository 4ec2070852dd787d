"""The methods that a protocol compares. Signals reach them through `Contestant.attempts` only."""

import functools
import hashlib
import importlib
import inspect
import json
import runpy
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from jaxfill.core import neighbours, progress
from jaxfill.core.errors import InputError
from jaxfill.engine.fill import chunks
from jaxfill.engine.fill.arrays import repair_arrays
from jaxfill.engine.fit import fitting
from jaxfill.engine.plan import ESTIMATES
from jaxfill.engine.read.group import Group
from jaxfill.evaluation.batches import Batched, together
from jaxfill.evaluation.metrics import Missing
from jaxfill.io import buckets, exported
from jaxfill.io.buckets import Place
from jaxfill.methods import table
from jaxfill.methods.base import Evidence, Method, Sensors
from jaxfill.models.learned import Learned
from jaxfill.numerics.signals import Signal, observed_mean

PARTICIPANT = "{participant}"

_MOST_EVIDENCE = 4_000_000  # values
# The first release hashed its number into the names of its own methods' results. The text stays so
# that the names do. Whether a result is of the present code is stored inside it.
_BUILT_IN = "0.1.0"


class Refusal(InputError):
    """The method does not serve these signals. Others may."""


@dataclass(frozen=True)
class Context:
    """What a method may know besides the damaged signals."""

    sensors: Sensors
    history: Sequence[Signal] = ()
    participant: str = ""
    seed: int = 0
    bare: bool = False  # the signals are like a model's training data; see `Learned`
    cohort: Sequence[Any] = ()  # other people, as `Evidence` takes them


class Problem(NamedTuple):
    """Signals of one person, from which a method may learn together."""

    truths: Sequence[Signal]
    hidden: Sequence[Missing]
    context: Context


Fill = Callable[[Sequence[Signal], Context], Sequence[Signal]]
_Source: TypeAlias = "Place | Learned"  # an export's folder, or one that a user has opened


class _Networks:
    """A network for each participant. It is opened, or even trained, when it is first needed."""

    def __init__(self, source_of: Callable[[str], _Source]) -> None:
        self._source_of = functools.cache(source_of)
        self._opened = functools.lru_cache(maxsize=1)(_batched)
        self._digest = functools.cache(digest_of)

    def identity(self, participant: str) -> str:
        return self._digest(self._source_of(participant))

    def fills(self, given: Sequence[tuple[list[Signal], Context]]) -> Iterator[Signal]:
        jobs = [job for signals, context in given for job in self._jobs(signals, context)]
        return together(jobs, [signal.size for signals, _ in given for signal in signals])

    def _jobs(self, signals: Sequence[Signal], context: Context) -> list[Callable[[], Signal]]:
        """One fit, as in `repair_arrays`, and a fill of each signal that is still to be made."""
        method = self._opened(self._source_of(context.participant))
        if method.serves == "each" and not method.participant:
            if context.participant not in method.layout.names:
                raise Refusal(f"it has no layers for {context.participant or 'these signals'}")
            method = replace(method, participant=context.participant)
        is_bare = context.bare and method.serves != "everybody"
        form, known = _suited(replace(method, bare=is_bare), signals, context)
        if is_bare:  # a network's raw output is no repair
            params = form.fit(known)
        else:
            model = fitting.unchecked(form, known)

        def filled(signal: Signal) -> Signal:
            if is_bare:
                return form.fill(params, signal, np.isnan(signal)).values
            (fill,), _ = chunks.fill_in_memory(model, Group.of_arrays(context.sensors, [signal]))
            return np.where(np.isnan(signal), fill, signal)

        return [functools.partial(filled, signal) for signal in signals]


@dataclass(frozen=True)
class Contestant:
    name: str
    fill: Fill | _Networks
    code: str = _BUILT_IN  # changes with a user's file
    export_of: Callable[[str], Place] | None = None  # by participant

    def identity(self, participants: Collection[str]) -> str:
        """Names its results for these people. It changes with the very weights that serve them."""
        if not isinstance(self.fill, _Networks):
            return self.code
        return self.code + "".join(sorted(set(map(self.fill.identity, participants))))

    def attempts(self, problems: Sequence[Problem]) -> list[list[Signal]]:
        """The method's outputs for each problem. What it leaves counts as the mean."""
        given = [
            ([_damaged(*pair) for pair in zip(truths, hidden, strict=True)], context)
            for truths, hidden, context in problems
        ]
        if isinstance(self.fill, _Networks):
            outputs = self.fill.fills(given)
        else:
            outputs = _in_turn(self.fill, given)
        found = []
        for damaged, _ in given:
            level = np.nan_to_num(observed_mean(damaged))[:, None]
            pairs = zip(damaged, islice(outputs, len(damaged)), strict=True)
            found.append(
                [np.where(np.isfinite(y), y, np.where(np.isnan(x), level, x)) for x, y in pairs]
            )
        return found

    def attempt(
        self, truths: Sequence[Signal], hidden: Sequence[Missing], context: Context
    ) -> list[Signal]:
        return self.attempts([Problem(truths, hidden, context)])[0]

    def repaired(self, cases: Sequence[tuple[Signal, Missing, Context]]) -> list[Signal]:
        """Signals that have nothing to do with each other, with their observed samples put back."""
        fills = self.attempts([Problem([x], [hidden], context) for x, hidden, context in cases])
        return [
            np.where(hidden | np.isnan(truth), fill, truth)
            for (truth, hidden, _), (fill,) in zip(cases, fills, strict=True)
        ]


def _damaged(truth: Signal, hidden: Bool[np.ndarray, "channel #time"]) -> Signal:
    return np.where(hidden, np.nan, truth).astype(float)


def _in_turn(fill: Fill, given: Sequence[tuple[list[Signal], Context]]) -> Iterator[Signal]:
    for signals, context in given:
        yield from fill([signal.copy() for signal in signals], context)


def is_built_in(name: str) -> bool:
    method, colon, estimate = name.partition(":")
    return method in ("auto", *table.METHODS) and (not colon or estimate in ESTIMATES)


def built_in(name: str) -> Fill:
    """As in "beats", or "beats:mode"."""
    method, _, estimate = name.partition(":")

    def fill(signals: Sequence[Signal], context: Context) -> list[Signal]:
        chosen = table.AUTO[context.sensors.kind] if method == "auto" else method
        return _by_method(table.METHODS[chosen](), signals, context, estimate)

    return fill


def from_exports(name: str, export_of: Callable[[str], Place]) -> Contestant:
    export_of = functools.cache(export_of)
    return Contestant(name, _Networks(export_of), export_of=export_of)


def digest_of(source: _Source) -> str:
    """Of all that decides what an export computes."""
    if isinstance(source, Learned):
        model, layout, weights = json.loads(source.config), source.layout, source.weights
        program = b"" if source.program is None else source.program.tobytes()
    else:
        export = exported.read(source)
        model, layout, weights = export.config["model"], export.layout, export.weights
        program = export.program
    digest = hashlib.sha256(json.dumps([model, layout.to_json()]).encode() + program)
    for name in sorted(weights):
        digest.update(np.asarray(weights[name]).tobytes())
    return digest.hexdigest()


def _batched(source: _Source) -> Learned:
    method = source if isinstance(source, Learned) else Learned.from_export(source)
    return replace(method, batched=Batched(method.network.impute, method.weights))


def from_folder(pattern: str) -> Contestant:
    """The path of an export, in which `PARTICIPANT` stands for each one's name."""
    path = buckets.locate(pattern)
    path = path.absolute() if isinstance(path, Path) else path
    for folder in _matches(path) or [path]:
        exported.read(folder)  # so that a wrong one is refused before any work
    parts = (part.replace(PARTICIPANT, "").strip("_-.") for part in reversed(path.parts))
    return from_exports(
        next(filter(None, parts)), lambda who: buckets.locate(str(path).replace(PARTICIPANT, who))
    )


def _matches(path: Place) -> list[Place]:
    fixed: Any = next(each for each in (path, *path.parents) if PARTICIPANT not in str(each))
    rest = "/".join(path.parts[len(fixed.parts) :]).replace(PARTICIPANT, "*")
    return sorted(fixed.glob(rest)) if rest else [path]


def from_callable(spec: str) -> Contestant:
    """As in "module:name" or "file.py:name", of a function or of a method object."""
    source, _, name = spec.rpartition(":")
    members = _members(source)
    function = members.get(name)
    if not callable(function) and not isinstance(function, Method):
        raise InputError(f"{source} has no function {name!r}. Write a method as module:function.")
    file = Path(members.get("__file__") or "")
    identity = hashlib.sha256(file.read_bytes() if file.is_file() else b"").hexdigest()
    if isinstance(function, Learned):
        return Contestant(name, _Networks(lambda _: function), identity)
    if isinstance(function, Method):
        return Contestant(name, lambda *given: _by_method(function, *given), identity)
    parameters = inspect.signature(function).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())

    def one(signal: Signal, context: Context) -> Signal:
        known = {
            "sfreq": context.sensors.sfreq,
            "kind": context.sensors.kind,
            "ch_names": list(context.sensors.names),
            "positions": context.sensors.positions.copy(),
            "history": [part.copy() for part in context.history],
            "seed": context.seed,
        }
        with progress.muted():  # it may call `repair`, whose stages are not the protocol's
            output = function(
                signal, **{k: v for k, v in known.items() if takes_all or k in parameters}
            )
        if np.shape(output) != signal.shape:
            raise InputError(
                f"{spec} returned the shape {np.shape(output)} for a signal of {signal.shape}. "
                "Return the whole signal, with its gaps filled."
            )
        return np.asarray(output, float)

    return Contestant(name, lambda signals, context: [one(x, context) for x in signals], identity)


def _members(source: str) -> dict[str, Any]:
    file = Path(source).expanduser() if source.endswith(".py") else None
    # A command, unlike `python`, does not look for a module in the current folder.
    neighbours.make_importable(file.resolve().parent if file else Path.cwd())
    try:
        return runpy.run_path(str(file)) if file else vars(importlib.import_module(source))
    except (ImportError, OSError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import {source!r}: {error}. Check the name in --methods."
        ) from error


def _by_method(
    method: Method, signals: Sequence[Signal], context: Context, estimate: str = ""
) -> list[Signal]:
    """As `repair` would run it, less the self-check."""
    method, known = _suited(method, signals, context)
    if estimate == "sample" and not method.can_sample:
        raise Refusal("it cannot draw samples")
    return repair_arrays(method, known, signals, estimate or "mean")


def _suited(method: Method, signals: Sequence[Signal], context: Context) -> tuple[Method, Evidence]:
    """The form of the method that serves these signals, and what it may learn from."""
    sensors, excerpts = context.sensors, spread_sample(signals)
    try:
        method = method.variants(
            sensors, np.any([np.isnan(x).any(axis=1) for x in signals], axis=0)
        )[0]
    except InputError as error:
        raise Refusal(str(error)) from error
    if method.needs_positions and not sensors.placed.any():
        raise Refusal("it needs electrode positions")
    return method, Evidence(
        sensors, excerpts, spread_sample(context.history), seed=context.seed, cohort=context.cohort
    )


def spread_sample(signals: Sequence[Signal]) -> list[Signal]:
    """Evenly spread ones, as many as a method learns from."""
    step = -(-sum(signal.size for signal in signals) // _MOST_EVIDENCE)
    return list(signals[:: max(step, 1)])
