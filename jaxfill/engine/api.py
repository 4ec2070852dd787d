"""`jaxfill.repair`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from jaxfill.core import runtime
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.core.recording import Recording
from jaxfill.detect import LEVELS, faults, survey
from jaxfill.engine import choice, inputs
from jaxfill.engine.group import Group
from jaxfill.engine.ledger import Account
from jaxfill.engine.result import Result
from jaxfill.engine.run import Plan, repair_group
from jaxfill.engine.store import FillStore
from jaxfill.engine.summary import summarise
from jaxfill.methods import table
from jaxfill.methods.base import Method

ESTIMATES = ("mean", "mode", "sample")
# So long after losing every channel, the best fill has faded to the mean.
_MAX_GAP_SECONDS = {"eeg": 1.0, "ieeg": 1.0, "ecg": 10.0, "ppg": 10.0}


def repair(
    data: Any,
    sfreq: float | None = None,
    *,
    kind: inputs.Kind = None,
    ch_names: Sequence[str] | None = None,
    positions: Any = None,
    mask: Any = None,
    bads: str | Sequence[str] = (),
    history: Any = None,
    method: str | os.PathLike[str] | Method = "auto",
    estimate: str | None = None,
    detect: str = "obvious",
    max_gap: float | None = None,
    seed: int = 0,
) -> Result:
    """Fills the gaps of a recording, and says how far to trust the fill.

    Args:
        data: A path, an MNE `Raw` or `Epochs`, a `Recording`, a Series, a DataFrame with time along
            its rows, or an array: (channel, time), (time,) or (epoch, channel, time).
        sfreq: The sampling rate in Hz, of an array or of a file that does not state it.
        kind: A dict by name or a list, of "eeg", "ieeg", "ecg" and "ppg", or of "eog", "emg",
            "stim" and "misc", which pass through. One kind alone serves every channel that is not
            known to be something else. What is not stated is inferred; in doubt, a channel
            passes through.
        ch_names: An array's channel names.
        positions: (channel, 3) in metres with NaN where unknown, a dict by name, an MNE montage,
            its name, or a file. If None, from the recording or from standard names.
        mask: True where a sample is missing, in the shape of `data`. NaN and inf always are.
        bads: Names of channels that are lost altogether. Naming one asks for its repair.
        history: An earlier recording of the same sensors in any form of `data`, or a list of them.
        method: "auto", a method's name, a method object such as `OptSpace(rank=8)`, or the folder
            of an exported model.
        estimate: "mean" has the least squared error. "sample" is a draw that keeps the spectrum and
            the rank. "mode" has the most probable beats at full height, and equals the mean for
            EEG. The default is "mode" for ECG and PPG, and "mean" otherwise.
        detect: "marked" takes only NaN, `mask`, `bads` and the recording's own marks as gaps.
            "obvious" adds flat, held and railed stretches. "artifacts" adds pops, loose and bridged
            electrodes, lead-off and motion. "optspace" adds the thresholds of that paper instead.
        max_gap: Seconds; by default 1, or 10 for ECG and PPG. A longer gap during which no related
            channel was recorded either is left missing. `inf` fills everything.
        seed: For the self-check and for draws.

    Raises:
        InputError: If the input cannot be used.
    """
    plans = make_plans(method, estimate, detect, max_gap, seed)
    recording = inputs.prepare(data, sfreq, kind, ch_names, positions, mask, bads)
    with runtime.repairing:
        return _repair(recording, inputs.prepare_history(history, recording), plans, detect, seed)


def _repair(
    recording: Recording, history: list[Recording], plans: dict[str, Plan], detect: str, seed: int
) -> Result:
    earlier = [(past, survey(past, detect)) for past in history]
    findings = survey(recording, detect)
    groups = [Group.to_repair(recording, picks, findings) for picks in recording.groups()]
    repairable = [group for group in groups if group.sensors.kind in REPAIRED_KINDS]
    _check_feasible(repairable, plans)
    asked = [plans[group.sensors.kind].method for group in repairable]
    methods, notes = choice.choose(asked, repairable, seed)
    recording = replace(recording, notes=(*recording.notes, *notes))

    accounts, store, checks = [Account(faults(found)) for found in findings], FillStore(), []
    for group, chosen in zip(repairable, methods, strict=True):
        plan = replace(plans[group.sensors.kind], method=chosen)
        own = [accounts[pick] for pick in group.picks]
        helped = _with_companions(group, repairable) if chosen.uses_helpers else group
        for check in repair_group(helped, plan, earlier, own, store):
            checks.append((recording.channels[group.picks[0]], plan.method.name, check))
    for channel, account in zip(recording.channels, accounts, strict=True):
        if channel.kind not in REPAIRED_KINDS:
            account.leave(f"{channel.kind} channels pass through unchanged; `kind` overrules that")
    has_std = all(plans[group.sensors.kind].method.has_std for group in repairable)
    paths = [path for past, _ in earlier for path in past.files]
    paths += [path for plan in plans.values() for path in getattr(plan.method, "files", ())]
    used = {group.sensors.kind: plans[group.sensors.kind] for group in repairable}
    settings = {
        "detect": detect,
        "estimate": {kind: plan.estimate for kind, plan in used.items()},
        "seed": int(seed),
        "histories": len(earlier),
    }
    summary = summarise(recording, findings, accounts, checks, settings)
    return Result(recording, store, accounts, summary, has_std, paths)


def make_plans(
    method: str | os.PathLike[str] | Method,
    estimate: str | None,
    detect: str,
    max_gap: float | None,
    seed: int,
) -> dict[str, Plan]:
    """By kind of signal. Refuses what would be wrong for any recording."""
    require_choice("detect", detect, LEVELS)
    named = _loaded_if_folder(method)
    return {kind: _plan(kind, named, estimate, max_gap, seed) for kind in REPAIRED_KINDS}


def _with_companions(group: Group, groups: Sequence[Group]) -> Group:
    """ECG gives the beats' times for PPG, and PPG for ECG."""
    others = [g for g in groups if {g.sensors.kind, group.sensors.kind} == set(HEART_KINDS)]
    return replace(group, companions=[other for other in others if not other.dead.all()][:1])


def _loaded_if_folder(method: str | os.PathLike[str] | Method) -> str | Method:
    if not isinstance(method, str | os.PathLike) or method in ("auto", *table.METHODS):
        return method
    path = Path(method).expanduser()
    if isinstance(method, str) and not path.exists() and len(path.parts) < 2:
        return method
    from jaxfill.engine.load import load

    return load(path)


def _plan(
    kind: str, method: str | Method, estimate: str | None, max_gap: float | None, seed: int
) -> Plan:
    is_auto = isinstance(method, str) and method == "auto"
    if not isinstance(method, Method):
        require_choice("method", method, ["auto", *table.METHODS])
        method = table.METHODS[table.AUTO[kind] if is_auto else method]()
    if estimate is None:
        estimate = "mode" if kind in HEART_KINDS else "mean"
    require_choice("estimate", estimate, ESTIMATES)
    sample = estimate == "sample"
    if sample and not method.can_sample:
        raise InputError(f"{method.name} cannot draw samples. Use the default, or estimate 'mean'.")
    if max_gap is not None and not (isinstance(max_gap, Real) and float(max_gap) >= 0):
        raise InputError(f"max_gap must be zero or more seconds, or inf, not {max_gap!r}.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"The seed must be a whole number, zero or more, not {seed!r}.")
    limit = _MAX_GAP_SECONDS[kind] if max_gap is None else float(max_gap)
    return Plan(method, is_auto and not sample, estimate, limit, int(seed))


def _check_feasible(groups: Sequence[Group], plans: dict[str, Plan]) -> None:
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
