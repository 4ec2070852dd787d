"""Which form of a method serves each group of channels."""

from collections.abc import Sequence

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import SENSOR_KINDS
from jaxfill.core.notes import Note
from jaxfill.engine.fit import evidence
from jaxfill.engine.plan import Plan
from jaxfill.engine.read.group import Group
from jaxfill.methods import table
from jaxfill.methods.base import Evidence, Method

_HELD_OUT_SECONDS = 30.0
_HIDDEN_SHARE = 0.25


def check_feasible(groups: Sequence[Group], plans: dict[str, Plan]) -> None:
    if all(group.dead.all() for group in groups):
        raise InputError(
            "There is no observed sample: every one is NaN, masked, flat or in `bads`. Check that "
            "the mask is True where samples are missing, and that a channel is left to learn from."
        )
    method = plans[groups[0].sensors.kind].method
    if method.needs_positions and not any(group.sensors.placed.any() for group in groups):
        raise InputError(
            f"{method.name} needs electrode positions, and none is known for "
            f"{listing(groups[0].sensors.names)}. Give `positions`, or use the default method."
        )


def choose(
    methods: Sequence[Method], groups: Sequence[Group], seed: int
) -> tuple[list[Method], list[Note]]:
    """A method for each group, and notes. A refusal counts where it leaves a gap or no work."""
    chosen, notes, refusals = [], [], []
    for method, group in zip(methods, groups, strict=True):
        damaged = np.array([len(gaps) > 0 for gaps in group.gaps])
        try:
            variants = method.variants(group.sensors, damaged)
        except InputError as refusal:
            # A model for the ECG of a bedside record must not fail on the pressure beside it.
            is_beside = group.sensors.kind in ("abp", *SENSOR_KINDS) and len(groups) > 1
            if damaged.any() and not is_beside:
                raise
            refusals.append(refusal)
            variants = [table.default(group.sensors.kind) if is_beside else method]
        if len(variants) > 1 and damaged.any() and not group.dead.all():
            chosen.append(_best(variants, group, seed))
            text = (
                f"Of {len(variants)} participants whose layers could serve, {chosen[-1].name} "
                "predicted hidden channels best, and was used. `participant` overrules that."
            )
            notes.append(Note("participant", text))
        else:
            chosen.append(variants[0])
    if len(refusals) == len(groups):
        raise refusals[0]
    return chosen, notes


def _best(variants: Sequence[Method], group: Group, seed: int) -> Method:
    truth = max(evidence.excerpts(group), key=lambda excerpt: np.isfinite(excerpt).sum())
    truth = truth[:, : round(_HELD_OUT_SECONDS * group.sensors.sfreq)]
    live = np.random.default_rng([seed, 3]).permutation(np.flatnonzero(~group.dead))
    hidden = live[: max(round(_HIDDEN_SHARE * len(live)), 1)]
    damaged = truth.copy()
    damaged[hidden] = np.nan
    known = Evidence(group.sensors, [damaged], seed=seed)
    fills = np.array(
        [each.fill(each.fit(known), damaged, np.isnan(damaged)).values[hidden] for each in variants]
    )
    # On steps, so that no offset counts. A channel that a variant does not know counts as all lost.
    steps = np.diff(truth[hidden])
    misses = np.nansum((np.nan_to_num(np.diff(fills)) - steps) ** 2, axis=2)
    errors = misses / np.nansum(steps**2, axis=1).clip(1e-300)
    return variants[int(errors.mean(axis=1).argmin())]
