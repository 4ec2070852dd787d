"""Simulated EEG, for the demo and for tests that need no recording."""

from dataclasses import dataclass

import numpy as np

from jaxfill.io.positions import standard_places
from jaxfill.numerics import geometry
from jaxfill.numerics.signals import Signal

_FRONT = "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz"
_BACK = "C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2"
CAP = (*_FRONT.split(), *_BACK.split())
_SOURCES = 80


@dataclass(frozen=True)
class Simulated:
    data: Signal  # volts
    sfreq: float
    ch_names: tuple[str, ...]
    positions: geometry.Positions


def simulate_eeg(
    seconds: float = 60.0, sfreq: float = 160.0, ch_names: tuple[str, ...] = CAP, seed: int = 0
) -> Simulated:
    """Dipoles with a 1/f spectrum and occipital alpha, blinks, and noise at each electrode."""
    rng = np.random.default_rng(seed)
    places = standard_places()
    centre = geometry.sphere_centre(np.array([places[name] for name in CAP]))
    positions = np.array([places[name] for name in ch_names])
    length = round(seconds * sfreq)
    frequency = np.fft.rfftfreq(length, 1 / sfreq)

    def noise(rows: int, power: np.ndarray) -> Signal:
        shaped = np.fft.irfft(np.sqrt(power) * np.fft.rfft(rng.normal(size=(rows, length))), length)
        return shaped / shaped.std()

    def gains(sources: np.ndarray, moments: np.ndarray) -> np.ndarray:
        offset = (positions - centre)[:, None] - sources
        # The added distance stands for the skull, which blurs a dipole's field.
        field = np.sum(offset * moments, axis=-1) / (np.sum(offset**2, axis=-1) + 0.025**2) ** 1.5
        return field / np.sqrt(np.mean(np.sum(field**2, axis=1)))

    directions = rng.normal(size=(_SOURCES, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sources = directions * rng.uniform(0.04, 0.075, (_SOURCES, 1))
    moments = (directions + 0.5 * rng.normal(size=directions.shape)) * rng.lognormal(
        0, 0.6, (_SOURCES, 1)
    )
    back = np.argsort(sources[:, 1])[:5]
    pink = frequency**4 / (0.5**4 + frequency**4) / (1 + frequency) ** 1.5
    data = 14e-6 * gains(sources, moments) @ noise(_SOURCES, pink)
    alpha = noise(len(back), 1 / (1 + ((frequency - 10) / 0.7) ** 4))
    data += 9e-6 * gains(sources[back], moments[back]) @ alpha

    blinks = rng.uniform(0, seconds, (int(seconds / 6), 1))
    lids = np.exp(-(((np.arange(length) / sfreq - blinks) / 0.08) ** 2)).sum(axis=0)
    data += 25e-6 * gains(np.array([[0, 0.08, -0.04]]), np.array([[0, 0.5, 1]])) * lids
    data += rng.uniform(1e-6, 3e-6, (len(data), 1)) * noise(len(data), pink + 0.01)
    return Simulated(data, sfreq, ch_names, positions)
