"""Electrode geometry. Positions are in any one unit, with x right, y forward and z up."""

import numpy as np
from jaxtyping import Float

Positions = Float[np.ndarray, "channel 3"]


def distances(positions: Positions) -> Float[np.ndarray, "channel channel"]:
    return np.linalg.norm(positions[:, None] - positions[None], axis=-1)


def sphere_centre(positions: Positions) -> Float[np.ndarray, " 3"]:
    """The centre of the best sphere; the origin where the electrodes do not determine one."""
    # As in MNE-Python, points on the face are left out: the head is not round there.
    on_face = (positions[:, 2] < 0) & (positions[:, 1] > 0)
    points = positions[~on_face] if np.sum(~on_face) >= 4 else positions
    if len(points) < 4:
        return np.zeros(3)
    middle = points.mean(axis=0)
    extents = np.linalg.svd(points - middle, compute_uv=False)
    if extents[2] <= 0.02 * extents[0]:
        return np.zeros(3)
    squares = np.sum((points - middle) ** 2, axis=1)
    return middle + np.linalg.lstsq(2 * (points - middle), squares - squares.mean())[0]
