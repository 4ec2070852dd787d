"""Which of a recording's channels feeds which input of a trained network, and at what scale."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfill.core import labels
from jaxfill.core.corpus import Layout, log_spread, or_median
from jaxfill.methods.base import Evidence, Sensors
from jaxfill.models.batch import Batch
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.resampling import rate_ratio, resample
from jaxfill.numerics.signals import observed_mean

_SPREAD_SECONDS = 4.0  # of the pieces over which a channel's spread is averaged


@pytree("network wiring")
class Wiring:
    """The recording's channel `rows[i]` is the network's channel `slots[i]`."""

    rows: Int[np.ndarray, " wired"]
    slots: Int[np.ndarray, " wired"]
    scales: Float[np.ndarray, " wired"]  # the spreads of the training data
    participant: int = static()
    positions: Float[np.ndarray, "slot 3"]


def by_position(sensors: Sensors) -> Wiring:
    """For a network that takes any electrodes that have positions."""
    rows = np.flatnonzero(sensors.placed)
    positions = sensors.positions[rows].astype(np.float32)
    return Wiring(rows, np.arange(len(rows)), np.ones(len(rows)), 0, positions)


def one_by_one(sensors: Sensors) -> Wiring:
    """For a network of a single channel, which takes each in turn."""
    rows = np.arange(len(sensors.names))
    return Wiring(rows, 0 * rows, np.ones(len(rows)), 0, np.zeros((1, 3), np.float32))


def by_name(sensors: Sensors, layout: Layout, participant: int) -> Wiring:
    """For a network that knows the channels of the participants that it was trained on."""
    who = layout.participants[participant]
    found = [labels.matches(name, list(sensors.names)) for name in who.ch_names]
    slots = np.flatnonzero([len(rows) == 1 for rows in found])
    return Wiring(
        np.array([found[slot][0] for slot in slots], int),
        slots,
        np.array(who.scales)[slots],
        participant,
        np.zeros((max(layout.counts), 3), np.float32),
    )


def batch_of(
    windows: Float[np.ndarray, "window slot time"],
    participant: int = 0,
    positions: Float[np.ndarray, "slot 3"] | None = None,
) -> Batch:
    """Of windows with NaN in their gaps. It stays on the host."""
    places = np.float32(0) if positions is None else positions
    arrays: Any = (
        np.nan_to_num(windows).astype(np.float32),
        np.isnan(windows),
        np.full(len(windows), participant, np.int32),
        np.broadcast_to(places, (*windows.shape[:2], 3)),
    )
    return Batch(*arrays)


def divisors(evidence: Evidence, wiring: Wiring, layout: Layout) -> Float[np.ndarray, " wired"]:
    """What brings the recording to the size of the training data, whatever its unit."""
    sfreq, is_own = evidence.sensors.sfreq, layout.scaling == "own"
    spreads = []
    for excerpt in evidence.excerpts:
        rest = excerpt[wiring.rows] - slow_part(excerpt[wiring.rows], sfreq)
        pieces = max(round(rest.shape[1] / (_SPREAD_SECONDS * sfreq)), 1)
        rest = rest if is_own else resample(rest, rate_ratio(sfreq, layout.sfreq))
        spreads += [log_spread(piece)[:, None] for piece in np.array_split(rest, pieces, axis=1)]
    typical = np.exp(observed_mean(spreads))
    if is_own:
        return or_median(typical)
    return wiring.scales * np.median(or_median(typical / wiring.scales))
