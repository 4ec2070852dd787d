"""From groups of channels to calibrated models: gather evidence, fit, and check."""

import operator
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxfill.core import holdout, progress, threads
from jaxfill.core.labels import ELECTRODE_KINDS
from jaxfill.engine.fit import evidence, misfit
from jaxfill.engine.fit.cohort import Cohort, person_of
from jaxfill.engine.fit.evidence import History
from jaxfill.engine.fit.model import Check, GroupModel
from jaxfill.engine.fit.self_check import SelfCheck
from jaxfill.engine.plan import Plan
from jaxfill.engine.read.group import Group
from jaxfill.methods import table
from jaxfill.methods.base import Evidence, Method
from jaxfill.methods.calibration import CHANNEL, KNOWN_CHANNEL
from jaxfill.numerics.signals import observed_mean

_LEAST_SECONDS_TO_CHECK = 8.0  # of a recording that a fitted model suits badly


def for_own_gaps(group: Group, plan: Plan, history: History, cohort: Cohort) -> GroupModel | None:
    """A model that is checked on the group's own damage. None if there is nothing to fill."""
    rng = np.random.default_rng([plan.seed, 0])
    shapes = evidence.gap_shapes(group, group.longer_than(plan.max_gap), rng)
    if group.dead.all() or not (group.dead.any() or any(shapes)):
        return None
    return _checked([group], plan, history, cohort, shapes, for_reuse=False)


def for_reuse(groups: Sequence[Group], plan: Plan, history: History, cohort: Cohort) -> GroupModel:
    """A model of the same channels in several recordings, checked on every kind of damage."""
    live = np.flatnonzero(~np.all([group.dead for group in groups], axis=0))
    shapes = evidence.usual_gap_shapes(
        groups[0].sensors, live, np.random.default_rng([plan.seed, 0])
    )
    return _checked(groups, plan, history, cohort, shapes, for_reuse=True)


def recalibrated(model: GroupModel, group: Group) -> GroupModel:
    """With error bars that are as wide as a self-check on this group asks, if that is wider."""
    if not model.method.has_std or group.length < _LEAST_SECONDS_TO_CHECK * group.sensors.sfreq:
        return model
    excerpts, companions = evidence.excerpts_of_all([group])
    live, rng = np.flatnonzero(~group.dead), np.random.default_rng(0)
    shapes = evidence.usual_gap_shapes(group.sensors, live, rng)
    check = SelfCheck.of(model.method, Evidence(model.sensors, excerpts), shapes, for_reuse=True)
    here = check.checks(replace(model, checks=()), companions, False, False) if check else ()
    scales = replace(model, checks=here).calibration.scales
    if KNOWN_CHANNEL in scales:  # a channel that the fit never saw is filled no better
        scales.setdefault(CHANNEL, scales[KNOWN_CHANNEL])
    checks = [
        replace(old, std_scales=np.maximum(old.std_scales, scales[old.damage]))
        if old.std_scales is not None and old.damage in scales
        else old
        for old in model.checks
    ]
    return replace(model, checks=tuple(checks))


def unchecked(method: Method, known: Evidence) -> GroupModel:
    """As the papers' protocols need it."""
    known = method.screen(known)
    return _model(method, known, method.fit(known))


def _checked(
    groups: Sequence[Group],
    plan: Plan,
    history: History,
    cohort: Cohort,
    shapes: Sequence[Sequence[holdout.GapShape]],
    for_reuse: bool,
) -> GroupModel:
    progress.report("Fitting and checking the method", 0)
    method, (excerpts, companions) = plan.method, evidence.excerpts_of_all(groups)
    earlier = evidence.history_excerpts(groups[0], history)
    people = cohort.people(method, groups[0]) if method.needs_cohort(excerpts) else []
    known = Evidence(groups[0].sensors, excerpts, earlier, shapes[0], plan.seed, people)
    known = method.screen(known)
    check, checks = SelfCheck.of(method, known, shapes, for_reuse), tuple[Check, ...]()
    if for_reuse:
        # A model for reuse is also checked on a later stretch, which its own fit must not lack.
        is_cohort = method.uses_cohort and known.sensors.kind in ELECTRODE_KINDS
        tasks: list[Any] = [partial(method.fit, known), lambda: check and method.fit(check.known)]
        tasks += [partial(person_of, method, group) for group in groups if is_cohort]
        params, held_out_params, *persons = threads.in_order(operator.call, tasks)
    elif check:
        params, held_out_params = method.fit_with_held_out(known, check.known)
    else:
        params = method.fit(known)
    if check:
        held_out = _model(method, check.known, held_out_params)
        # A line in the place of beats would be an asystole to the next tool.
        may_fall_back = plan.may_fall_back and not (method.rates_beats and plan.min_confidence)
        checks = check.checks(held_out, companions, may_fall_back, plan.is_draw)
    model = replace(_model(method, known, params), checks=checks)
    if not for_reuse:
        return model
    return replace(
        model,
        fallback_params=dict(model.fallback_params),
        correlations=misfit.measure(excerpts, known.sensors.sfreq),
        people=tuple(filter(None, persons)),
    )


def _model(method: Method, known: Evidence, params: Any) -> GroupModel:
    """With the simpler methods that may have to stand in for it."""
    # A method with error bars leaves only what is beyond repair, and a substitute would have none.
    substitutes = [] if method.has_std else table.substitutes(known.sensors)
    return GroupModel(
        method,
        known.sensors,
        np.isnan(observed_mean(known.excerpts)),
        params,
        tuple(each.name for each in substitutes),
        _FittedOnDemand([*substitutes, *table.rivals(known.sensors)], known),
    )


class _FittedOnDemand(Mapping[str, Any]):
    """Parameters by the method's name. Most repairs need no fallback, and need not fit one."""

    def __init__(self, methods: Sequence[Method], evidence: Evidence) -> None:
        self._methods, self._evidence = {method.name: method for method in methods}, evidence
        self._params: dict[str, Any] = {}
        self._lock = threading.Lock()

    def __getitem__(self, name: str) -> Any:
        with self._lock:
            if name not in self._params:
                self._params[name] = self._methods[name].fit(self._evidence)
            return self._params[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._methods)

    def __len__(self) -> int:
        return len(self._methods)
