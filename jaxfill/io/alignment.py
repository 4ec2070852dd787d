"""Carry positions from one frame to another: the standard's, a recording's and a file's."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxfill.core import labels
from jaxfill.core.recording import Recording

Places = Mapping[str, Sequence[float] | np.ndarray]

_SAME = 1e-6  # metres
_LEAST_FOR_A_SPHERE = 8
# Shared names that fit worse, relative to their spread, do not mean the same electrodes.
_WORST_FIT = 0.35


def into_frame(standard: Places, own: Places, names_differ: bool = False) -> Places | None:
    """By the electrodes that both name, or else by their spheres. None if there are too few.

    `names_differ` says that a name such as `C3` is not the standard's electrode in `own`.
    """
    points = np.array(list(standard.values()), float)
    row_of = {labels.electrode(name): row for row, name in enumerate(standard)}
    shared = [name for name in own if labels.electrode(name) in row_of and not names_differ]
    source = points[[row_of[labels.electrode(name)] for name in shared]]
    target = np.array([own[name] for name in shared], float).reshape(-1, 3)
    if len(shared) == len(own) and np.abs(source - target).max() < _SAME:
        return standard
    moved = _by_names(points, source, target)
    if moved is None:
        moved = _by_spheres(points, np.array(list(own.values()), float))
    return None if moved is None else dict(zip(standard, moved, strict=True))


def as_stored(recording: Recording, stored: np.ndarray) -> np.ndarray:
    """The places of the added channels, on the axes and in the unit of a file's own table.

    `stored` has a row for each recorded channel. The result is NaN if the two cannot be related.
    """
    ours = np.array([c.position or (np.nan,) * 3 for c in recording.channels])
    count = recording.n_stored
    return carried(ours[count:], ours[:count], stored)


def carried(points: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Moves `points` as the rows of `source` have moved to those of `target`."""
    known = np.isfinite(source + target).all(axis=1) & target.any(axis=1)
    source, target = source[known], target[known]
    if not source.any():
        return np.full_like(points, np.nan)
    factor = np.linalg.norm(target) / np.linalg.norm(source)
    if np.abs(factor * source - target).max() < 1e-4 * np.abs(target).max():
        return np.asarray(factor * points)
    moved = _by_names(points, source, target)
    return np.full_like(points, np.nan) if moved is None else moved


def _by_names(points: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Umeyama's similarity transform, and then a smooth warp for the shape of the head."""
    from scipy.interpolate import RBFInterpolator  # slow to import, and seldom needed

    if len(source) < 3:
        return None
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    left, sizes, right = np.linalg.svd(a.T @ b)
    if sizes[1] <= 0.01 * sizes[0]:  # points on a line leave the turn about it open
        return None
    # Some formats have left-handed axes, but points in a plane cannot show that.
    if np.linalg.det(left @ right) < 0 and sizes[2] < 0.02 * sizes[0]:
        left[:, 2], sizes[2] = -left[:, 2], -sizes[2]
    matrix = left @ right * sizes.sum() / np.sum(a**2)
    if np.linalg.norm(a @ matrix - b) > _WORST_FIT * np.linalg.norm(b):
        return None
    centred, size = points - source.mean(axis=0), np.abs(a).max()
    warp = RBFInterpolator(a / size, b - a @ matrix, kernel="linear", smoothing=0.01)
    return np.asarray(centred @ matrix + warp(centred / size) + target.mean(axis=0))


def _by_spheres(points: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Takes the axes to agree: x to the right, y to the nose and z up."""
    if len(own) < _LEAST_FOR_A_SPHERE:
        return None
    sizes = np.linalg.svd(own - own.mean(axis=0), compute_uv=False)
    if sizes[2] <= 0.1 * sizes[0]:  # a patch or a flat layout has no sphere
        return None
    (centre, radius), (own_centre, own_radius) = _sphere(points), _sphere(own)
    return np.asarray((points - centre) * own_radius / radius + own_centre)


def _sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    design = np.c_[2 * points, np.ones(len(points))]
    centre = np.linalg.lstsq(design, np.sum(points**2, axis=1), rcond=None)[0][:3]
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())
