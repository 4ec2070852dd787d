"""Small NWB files with the layout and the oddities of AJILE12. The signals are simulated."""

from datetime import datetime, timedelta

import numpy as np
import pynwb
from hdmf.backends.hdf5 import H5DataIO
from pynwb.behavior import Position

SFREQ, CHUNK, SECONDS = 500, 21_000, 1010
GROUPS = ("L Grid", "L Grid", "L Grid", "L Grid", "LO", "LO")
FLAT, UNPLACED = 3, 5
REACHES = (1.0, 150.0, 250.0, 431.0, 530.0)  # the first is too early, the fourth in a gap
GAP, ZEROS = (425, 490), (130, 134)
STILL = (600, 900)
EPOCHS = [
    (0, 240, ""),
    (240, 360, "Talk, TV"),
    (360, 360.2, "Blocklist (Data break)"),
    (360.2, 600, "Inactive"),
    (600, 700, "Sleep/rest"),
    (700, 820, "Blocklist (Private time)"),
    *((start + 0.2, start + 4, "Inactive") for start in range(821, 1005, 4)),
    *((start, start + 0.2, "Blocklist (Data break)") for start in range(821, 1005, 4)),
]


def microvolts(day):
    time = np.arange(SECONDS * SFREQ) / SFREQ
    noise = np.random.default_rng(day).normal(size=(len(time), len(GROUPS)))
    signal = 30 * np.sin(2 * np.pi * 0.31 * time[:, None] + np.arange(len(GROUPS))) + 5 * noise
    for onset in REACHES:
        signal[:, 0] += 500 * np.exp(-(((time - onset) / 0.02) ** 2))
    signal[:, FLAT] = 0
    signal[ZEROS[0] * SFREQ : ZEROS[1] * SFREQ, 1] = 0
    signal[GAP[0] * SFREQ : GAP[1] * SFREQ] = np.nan
    return signal.astype(np.float32)


def write_day(folder, subject, day, late=0.0, one_clock=False, channels=None):
    """The recording starts `late` seconds after midnight. `one_clock` is the later release."""
    midnight = datetime.fromisoformat("2000-01-02T19:00:00-05:00") + timedelta(days=day - 3)
    offset = late if one_clock else 0.0
    began = midnight + timedelta(seconds=late - offset)
    nwb = pynwb.NWBFile("simulated", f"{subject}-{day}", began, session_id=str(day))
    groups = {
        name: nwb.create_electrode_group(name, "grid", "unknown", nwb.create_device(name))
        for name in ("L Grid", "LO", "EOG")
    }
    nwb.add_electrode_column("good", "whether the electrode works on this day")
    for row, name in enumerate(GROUPS[:channels]):
        x, y, z = (np.nan,) * 3 if row == UNPLACED else (-45.6 + 10 * row, 38.6, 36.2)
        good = row != day % 3 + 2
        nwb.add_electrode(x=x, y=y, z=z, location="unknown", group=groups[name], good=good)
    rows = nwb.create_electrode_table_region(list(range(len(nwb.electrodes))), "ECoG")
    data = H5DataIO(microvolts(day)[:, :channels], chunks=(CHUNK, 1), compression="gzip")
    clock = {"starting_time": offset, "rate": float(SFREQ)}
    nwb.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="ElectricalSeries", data=data, electrodes=rows, conversion=1e-6, **clock
        )
    )
    nwb.add_acquisition(
        pynwb.TimeSeries(name="EOGL", data=np.ones(99), unit="V", conversion=np.nan, **clock)
    )
    nwb.add_epoch_column("labels", "the activity")
    for start, stop, labels in sorted(EPOCHS):
        nwb.add_epoch(start_time=late + start, stop_time=late + stop, labels=labels)
    reaches = nwb.create_time_intervals("reaches", "one row is a day late")
    for onset in (*REACHES[:-1], REACHES[-1] + 86_400):
        reaches.add_row(start_time=late + onset, stop_time=late + onset + 1)

    behavior = nwb.create_processing_module("behavior", "pose and reaches")
    onsets = offset + np.array(REACHES)
    behavior.add(pynwb.TimeSeries(name="ReachEvents", data=onsets, unit="s", timestamps=onsets))
    time = np.arange(round(30 * (late + SECONDS))) / 30 - late
    pixels = np.where((STILL[0] <= time) & (time < STILL[1]), 0, 60 * np.sin(3 * time))
    pixels = np.where((time < 0) | (np.arange(len(time)) % 50 == 0), np.nan, pixels)
    pose = Position()
    for joint in ("L_Wrist", "R_Wrist"):
        pose.create_spatial_series(
            name=joint, data=np.c_[pixels, pixels], reference_frame="video", rate=30.0
        )
    behavior.add(pose)

    path = folder / f"sub-{subject}" / f"sub-{subject}_ses-{day}_behavior+ecephys.nwb"
    path.parent.mkdir(exist_ok=True)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    return path
