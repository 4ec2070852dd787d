"""What each sensor of MEG or fNIRS picks up from a grid of sources, as its `Info` tells.

The sources come in families, whose strengths a method fits. MEG's are magnetic dipoles at several
depths under the sensors, and outside the helmet. So no head shape is needed. Those of fNIRS are
patches of tissue of several sizes, and the contacts of the optodes.
"""

import contextlib
from dataclasses import replace

import mne
import numpy as np
import scipy
from jaxtyping import Float

from jaxfill.core.recording import Recording
from jaxfill.io.mne.objects import MneSource
from jaxfill.numerics import geometry

Fields = Float[np.ndarray, "channel family source"]

_MEG = {"mag": "T", "grad": "T/m"}
_FNIRS = {"fnirs_cw_amplitude": "V", "fnirs_od": "", "hbo": "M", "hbr": "M"}
_SHELLS = (0.75, 0.6, 0.4, 3.0, 30.0)  # radii, as shares of the helmet's
_SECTORS = 6  # of a shell, each of which is a family
_PATCHES = (0.002, 0.02, 0.05, 1.0)  # widths in metres
_MOST_PLACES = 150  # of one family


def described(recording: Recording) -> Recording:
    """With the kind, the unit and the `fields` of each such sensor."""
    assert isinstance(recording.source, MneSource)
    info, channels = recording.source.instance.info, list(recording.channels)
    types = info.get_channel_types()
    for units, build in ((_MEG, _magnetic), (_FNIRS, _optical)):
        picks = [pick for pick, own in enumerate(types) if own in units]
        placed = [pick for pick in picks if channels[pick].position]
        fields = {}
        # MNE-Python knows no geometry for some coils. Then they have only their own past.
        with contextlib.suppress(RuntimeError):
            fields = dict(zip(placed, build(info, placed), strict=True)) if len(placed) > 1 else {}
        for pick in picks:
            kind, unit = types[pick] if units is _MEG else "fnirs", units[types[pick]]
            channels[pick] = replace(channels[pick], kind=kind, unit=unit, fields=fields.get(pick))
    return replace(recording, channels=tuple(channels))


def _magnetic(info: mne.Info, picks: list[int]) -> Fields:
    sensors = [info["chs"][pick] for pick in picks]
    with mne.use_log_level("error"):
        coils = mne.forward._create_meg_coils(sensors, "normal", mne.Transform("meg", "head"))
    places = np.array([sensor["loc"][:3] for sensor in sensors])
    centre, under = geometry.sphere_centre(places), _spread(places)
    under = under[np.argsort(np.arctan2(*(under - centre).T[:2]))]
    under = np.resize(under, (-(-len(under) // _SECTORS) * _SECTORS, 3))
    shells = [(under - centre) * radius for radius in _SHELLS]
    for shell in shells[-2:]:  # the room lies below the helmet too
        shell[::2] *= -1
    fields = []
    for coil in coils:
        away = coil["rmag"] - centre - np.array(shells)[:, :, None]  # (family, place, point, 3)
        far = np.linalg.norm(away, axis=-1, keepdims=True)
        along = np.sum(away * coil["cosmag"], axis=-1, keepdims=True)
        fields.append(coil["w"] @ ((3 * along * away / far**2 - coil["cosmag"]) / far**3))
    return _projected(np.reshape(fields, (len(picks), len(_SHELLS) * _SECTORS, -1)), info, picks)


def _projected(fields: Fields, info: mne.Info, picks: list[int]) -> Fields:
    """Without what the projectors that were applied have taken from the signals."""
    names = [info["ch_names"][pick] for pick in picks]
    vectors = [
        [dict(zip(projector["data"]["col_names"], row, strict=True)).get(name, 0) for name in names]
        for projector in info["projs"]
        if projector["active"]
        for row in projector["data"]["data"]
    ]
    basis = np.reshape(vectors, (-1, len(names))).astype(float)
    return np.asarray(fields - np.tensordot(np.linalg.pinv(basis) @ basis, fields, 1), np.float32)


def _optical(info: mne.Info, picks: list[int]) -> Fields:
    """Each family is there once for all the wavelengths or chromophores, and once for each."""
    places, lights, detectors = np.stack(
        [info["chs"][p]["loc"][:9].reshape(3, 3) for p in picks], 1
    )
    cdist = scipy.spatial.distance.cdist
    far = cdist(places, _spread(places))
    families = [np.exp(-((far / width) ** 2)) for width in _PATCHES]
    optodes = _spread(np.nan_to_num(np.r_[lights, detectors]))
    families.append(sum(cdist(each, optodes) < 1e-6 for each in (lights, detectors)))
    size = max(family.shape[1] for family in families)
    shared = np.stack([np.pad(f, ((0, 0), (0, size - f.shape[1]))) for f in families], axis=1)
    colours = np.array([info["ch_names"][pick].split()[-1] for pick in picks])
    own = [shared * (colours == colour)[:, None, None] for colour in np.unique(colours)[:4]]
    return np.concatenate([shared, *own], axis=1, dtype=np.float32)


def _spread(places: np.ndarray) -> np.ndarray:
    """Some of the places, each as far as can be from those before it."""
    far, chosen = np.linalg.norm(places - places.mean(axis=0), axis=1) + 1, list[int]()
    while len(chosen) < _MOST_PLACES and far.max() > 1e-3:
        chosen.append(int(far.argmax()))
        far = np.minimum(far, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return places[chosen]
