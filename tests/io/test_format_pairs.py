"""From any format to any other, triggers, events and untouched channels stay, or a note tells."""

import re
import tempfile
from pathlib import Path

import hypothesis
import mne
import numpy as np
import pandas as pd
import pynwb
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfill
from jaxfill.core.events import Event, is_ours
from jaxfill.core.recording import Channel, Recording
from jaxfill.io.arrays import ArraySource

BY_MNE = (".edf", ".bdf", ".vhdr", ".set", ".fif")
SUFFIXES = (*BY_MNE, ".nwb", ".hea", ".npz", ".npy", ".csv")
WITHOUT_EVENTS = (".npy", ".csv")
SFREQ = 100.0


def stored(path, name, index):
    """One channel, by MNE-Python or by the format's own reader."""
    if path.suffix in BY_MNE:
        return mne.io.read_raw(path).get_data([index])[0]
    if path.suffix == ".hea":
        return wfdb.rdrecord(path.with_suffix("")).p_signal[:, index]
    if path.suffix == ".csv":
        return pd.read_csv(path).filter(regex=f"^{name}").to_numpy()[:, 0]
    if path.suffix == ".nwb":
        with pynwb.NWBHDF5IO(path) as file:
            content = file.read()
            if name in content.acquisition:
                return content.acquisition[name].get_data_in_units().ravel()
            series = content.acquisition["ElectricalSeries"]
            labels = series.electrodes.to_dataframe()["label"].tolist()
            return series.get_data_in_units()[:, labels.index(name)]
    return (np.load(path) if path.suffix == ".npy" else np.load(path)["data"])[index]


def triggers(values):
    raw = mne.io.RawArray([values], mne.create_info(["codes"], SFREQ, "stim"))
    return mne.find_events(raw, consecutive=True, shortest_event=1).tolist()


@st.composite
def recordings(draw):
    """A signal, a trigger channel and a pressure. No record of EDF divides 307 samples."""
    length, bits = draw(st.sampled_from([300, 307])), draw(st.sampled_from([16, 8, 17, 24]))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    codes = np.zeros(length)
    for start in (*range(20, 280, 30), length - 3):
        codes[start : start + rng.integers(1, 9)] = rng.integers(1, 2**bits)
    data = np.array([rng.normal(0, 2e-5, length), codes, rng.normal(90, 15, length)])
    name = draw(st.sampled_from(["Status", "STI 014", "Trigger"]))
    described = [("Cz", "eeg", "V"), (name, "stim", ""), ("ABP", "misc", "mmHg")]
    texts = st.sampled_from(["go", "T1", "tone/high", "11", "rest, eyes shut", "über", "刺激 &amp"])
    places = draw(st.lists(st.integers(0, 290), min_size=1, max_size=4, unique=True))
    return Recording(
        tuple(Channel(name, kind, SFREQ, length, unit) for name, kind, unit in described),
        ArraySource(data),
        tuple(Event(at / SFREQ, at % 3 / SFREQ, draw(texts)) for at in sorted(places)),
    )


def mend(recording):
    mask = np.zeros(recording.shape, bool)
    mask[0, 100:110] = True
    kinds = dict(zip(recording.ch_names, ("eeg", "stim", "misc"), strict=True))
    return jaxfill.repair(recording, mask=mask, kind=kinds, method="linear", detect="marked")


def own_events(recording):
    return sorted(
        # BrainVision gives every marker a type.
        (round(e.onset * SFREQ), round(e.duration * SFREQ), e.description.removeprefix("Comment/"))
        for e in recording.events
        if not is_ours(e.description) and not e.is_bad
    )


def assert_kept(recording, path, notes, codes, pressure):
    length, (_, trigger, other) = len(codes), recording.ch_names
    if not any(re.search(f"(codes of|named) {trigger} .* bits", note) for note in notes):
        assert triggers(stored(path, trigger, 1)) == triggers(codes)
    else:
        assert codes.max() >= 2**16
    back, values = jaxfill.read(path, SFREQ), stored(path, other, 2)[:length]
    is_rounded = any("rounded" in note for note in notes)
    np.testing.assert_allclose(values, pressure, rtol=1e-4 if is_rounded else 1e-12)
    np.testing.assert_allclose(back.get_data()[2, :length], values, rtol=1e-6)
    if recording.channels[2].unit and path.suffix != ".npy":
        is_noted = any("mmHg" in note for note in notes)
        assert back.channels[2].unit == ("" if is_noted else "mmHg")
    if path.suffix in (".set", ".fif", ".vhdr"):
        assert "eeg" not in mne.io.read_raw(path).get_channel_types()[2:]
    if path.suffix not in WITHOUT_EVENTS:
        assert own_events(back) == own_events(recording)
    elif own_events(recording):
        assert any("event" in note for note in notes)


@pytest.mark.parametrize("first", SUFFIXES)
@settings(max_examples=3)
@given(recording=recordings())
def test_what_is_not_repaired_survives_any_two_formats(first, recording):
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, f"in{first}")
        assert_kept(recording, source, mend(recording).save(source), *recording.get_data()[1:])
        untouched = [stored(source, recording.ch_names[i], i) for i in (1, 2)]
        again = jaxfill.read(source, SFREQ)
        result = mend(again)
        for second in SUFFIXES:
            hypothesis.note(f"to {second}")
            out = Path(folder, f"to_{second[1:]}{second}")
            assert_kept(again, out, result.save(out), *untouched)
