"""A method, with the simpler ones that take over where it has no answer or a poor one."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from jaxfill.engine.group import damage_masks
from jaxfill.methods import table
from jaxfill.methods.base import Chunk, Evidence, Fill, Filler, Method, Signal
from jaxfill.methods.temporal import Linear


@dataclass(frozen=True)
class Outcome:
    values: Signal  # NaN where no method had an answer
    std: Signal | None
    makers: dict[str, np.ndarray]  # by method, the samples that it filled
    beats: np.ndarray  # rows of sample and confidence


@dataclass
class Team:
    method: Method
    evidence: Evidence
    dead: np.ndarray
    # From the self-check, by damage: a rival that takes over, and a factor on each channel's std.
    takeovers: Mapping[str, Method] = field(default_factory=dict)
    std_scales: Mapping[str, np.ndarray] = field(default_factory=dict)
    _fillers: dict[str, Filler] = field(default_factory=dict, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)

    def fitted(self, method: Method) -> Filler:
        """A method is fitted when it is first needed."""
        with self._lock:
            if method.name not in self._fillers:
                self._fillers[method.name] = method.fit(self.evidence)
            return self._fillers[method.name]

    def ask(self, method: Method, chunk: Chunk) -> Fill:
        """One method's own answer."""
        return self.fitted(method)(chunk)

    def fill(self, chunk: Chunk, rows: np.ndarray | slice = slice(None)) -> Outcome:
        """The outcome for `rows`, outside which no sample may be missing."""
        missing = np.isnan(chunk.signal[rows])
        dark = missing.all(axis=0) & (len(missing) == len(chunk.signal))
        damages = damage_masks(missing, self.dead[rows], dark)
        own = self.ask(self.method, chunk)
        plain = replace(chunk, sample=False)
        values = np.full(missing.shape, np.nan)
        makers: dict[str, np.ndarray] = {}
        unfilled = missing.copy()

        def take(method: Method, wanted: np.ndarray, given: Chunk = plain) -> None:
            wanted = wanted & unfilled
            if wanted[:, chunk.context[0] : wanted.shape[1] - chunk.context[1]].any():
                fill = own if method is self.method else self.ask(method, given)
                offered = fill.values[rows]
                wanted &= np.isfinite(offered)
                np.copyto(values, offered, where=wanted)
                unfilled[wanted] = False
                earlier = makers.get(method.name)
                makers[method.name] = wanted if earlier is None else wanted | earlier

        for damage, rival in self.takeovers.items():
            take(rival, damages[damage])
        take(self.method, missing)
        # A method with error bars leaves only what is beyond repair; a substitute would have none.
        for substitute in () if self.method.has_std else table.substitutes(self.evidence.sensors):
            take(substitute, missing)
        if not self.method.has_std and self.dead.any() and dark.any():
            # Neither space nor time alone reaches a dead channel during a blackout.
            partly = np.where(missing, values, chunk.signal)
            take(Linear(), missing, Chunk(partly))
        if own.fallback and self.method.name in makers:
            name, where = own.fallback[0], own.fallback[1][rows]
            makers[name] = makers[self.method.name] & where
            makers[self.method.name] &= ~where
        beats = np.zeros((0, 2)) if own.beats is None else own.beats
        if own.std is None:
            return Outcome(values, None, makers, beats)
        # A draw is as far from the mean as the truth is, so it is further from the truth.
        std = own.std[rows] * 2**0.5 if chunk.sample else own.std[rows]
        for damage, scales in self.std_scales.items():
            np.multiply(std, scales[rows, None], out=std, where=damages[damage])
        return Outcome(values, std, makers, beats)
