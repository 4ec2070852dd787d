"""The account of a repair as plain data, ready for JSON. `docs/api.md` lists the keys."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from jaxfill.core import spans
from jaxfill.core.notes import Note, added
from jaxfill.core.recording import Channel, Recording
from jaxfill.core.spans import Spans
from jaxfill.core.version import __version__
from jaxfill.detect import (
    PAUSE,
    SUSPECT,
    Findings,
    faults,
    spread_by_reference,
)
from jaxfill.detect.causes import OVERRULED
from jaxfill.engine.fill.account import Account
from jaxfill.engine.fit.model import Check, GroupModel
from jaxfill.engine.read.group import Group
from jaxfill.engine.write import notes, rank, trials
from jaxfill.methods.base import Sensors

FORMAT_VERSION = 1


def summarise(
    recording: Recording,
    findings: Sequence[Findings],
    accounts: Sequence[Account],
    checks: Sequence[tuple[GroupModel, Check]],
    settings: Mapping[str, Any],
    groups: Sequence[Group],
    by_trial: trials.Trials,
    own_notes: Sequence[Note],
) -> dict[str, Any]:
    channels = [
        _channel(*each) for each in zip(recording.channels, accounts, findings, strict=True)
    ]
    ranks, shares = rank.of(groups, accounts), by_trial.of_epochs()
    summary = {
        "format_version": FORMAT_VERSION,
        "jaxfill": __version__,
        "settings": dict(settings),
        "duration": recording.duration,
        "channels": channels,
        "checks": describe_checks(checks),
        "rank": ranks,
        "conditions": trials.by_condition(shares, recording.conditions) if shares else [],
    }
    said = [
        *notes.on_reading(recording, findings),
        *own_notes,
        *notes.on_channels(channels),
        *notes.on_baseline(recording, accounts),
        *by_trial.notes(),
        *rank.notes_on(groups, accounts, ranks),
        *notes.on_checks(checks),
    ]
    return added(summary, said)


def describe_damage(recording: Recording, findings: Sequence[Findings]) -> dict[str, Any]:
    """The part of a summary that needs no repair."""
    kept = ("name", "kind", "kind_reason", "sfreq", "unit", "found", "found_seconds", "suspect")
    full = [
        _channel(c, Account(faults(found), c.n_samples), found)
        for c, found in zip(recording.channels, findings, strict=True)
    ]
    description = {
        "format_version": FORMAT_VERSION,
        "duration": recording.duration,
        "pauses": list(recording.breaks),
        "channels": [
            {key: entry[key] for key in kept} | {"has_position": channel.position is not None}
            for entry, channel in zip(full, recording.channels, strict=True)
        ],
    }
    spread = notes.on_spread(recording, spread_by_reference(recording, findings))
    return added(description, [*notes.on_reading(recording, findings), *spread])


def describe_checks(checks: Sequence[tuple[GroupModel, Check]]) -> list[dict[str, Any]]:
    return [_check(model.sensors, check) for model, check in checks]


def _timed(by_label: Mapping[str, Spans], key: str, sfreq: float) -> list[dict[str, Any]]:
    rows = sorted(
        row for label, some in by_label.items() for row in zip(*some.T.tolist(), repeat(label))
    )
    return [{"onset": a / sfreq, "duration": (b - a) / sfreq, key: label} for a, b, label in rows]


def _channel(channel: Channel, account: Account, found: Findings) -> dict[str, Any]:
    filled = spans.total(account.filled)
    suspect = {why: rows for why, rows in found.items() if why in (*SUSPECT, PAUSE, OVERRULED)}
    return {
        "name": channel.name,
        "kind": channel.kind,
        "kind_reason": channel.reason or "it was stated",
        "sfreq": channel.sfreq,
        "unit": channel.unit,
        "found": _timed(account.found, "cause", channel.sfreq),
        "left": _timed(account.left, "reason", channel.sfreq),
        "suspect": _timed(suspect, "reason", channel.sfreq),
        "found_seconds": spans.total(account.gaps) / channel.sfreq,
        "filled_seconds": filled / channel.sfreq,
        "left_seconds": spans.total(account.unfilled) / channel.sfreq,
        "methods": {name: n / channel.sfreq for name, n in account.methods.most_common() if n},
        "beats": [
            {"time": at / channel.sfreq, "confidence": sure} for at, sure, _ in account.beats
        ],
        "explained": account.explained,
        "explained_range": account.explained_range and list(account.explained_range),
        "typical_error": account.typical_error,
    }


def _check(sensors: Sensors, check: Check) -> dict[str, Any]:
    return {
        "kind": sensors.kind,
        "sfreq": sensors.sfreq,
        "damage": check.damage,
        "hidden_gaps": check.gaps,
        "hidden_seconds": check.samples / sensors.sfreq,
        "errors": {name: float(error) for name, error in check.errors.items()},
        "band_power": {name: dict(own) for name, own in (check.band_power or {}).items()},
        "method": check.used,
        "coverage": check.coverage,
        "std_scale": None if check.std_scales is None else float(np.median(check.std_scales)),
    }
