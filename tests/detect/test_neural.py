from itertools import pairwise

import numpy as np
import pytest
from detect.flags import faults, masks, overwritten, rows
from scipy import ndimage

import jaxfill

SFREQ, LENGTH = 160, 4800
TIME = np.arange(LENGTH) / SFREQ
WHITE = np.random.default_rng(0).normal(size=LENGTH)
SWAY = ndimage.gaussian_filter1d(WHITE, 8) / ndimage.gaussian_filter1d(WHITE, 8).std()
BURST = (TIME >= 10) & (TIME < 14)


def peaks(times, width):
    return sum(np.exp(-0.5 * ((TIME - at) / width) ** 2) for at in times)


SHARP = np.array([10, 10.7, 11.6, 12.2, 13.2, 13.9])
SIGNALS = {
    "fast": BURST * np.sin(2 * np.pi * np.cumsum(120 - 5.5 * TIME) / SFREQ),
    "slowing": BURST * np.sin(2 * np.pi * np.cumsum(20 - 1.1 * TIME) / SFREQ),
    "delta": BURST * np.sin(2 * np.pi * 1.5 * TIME),
    "spike and wave": 3 * peaks([12], 0.012) - 2 * peaks([12.2], 0.07),
    "spikes": 4 * peaks([10, 10.4, 11.1, 11.3, 12, 12.9, 13.3], 0.015),
    "sharp waves": 2 * peaks(SHARP, 0.03) - peaks(SHARP, 0.06),
}


@pytest.fixture
def data(eeg):
    """In units of a channel's usual size."""
    return eeg.data / eeg.data.std()


def repaired(data, names, **options):
    options = {"kind": "eeg", "method": "linear", "detect": "artifacts"} | options
    return jaxfill.repair(data, SFREQ, ch_names=names, **options)


def found(data, names, kind="eeg"):
    return masks(data, SFREQ, names, kind)


@pytest.mark.parametrize(
    ("cause", "noise"),
    [
        ("motion", SWAY),
        ("drift", np.sin(2 * np.pi * 0.5 * TIME)),
        ("muscle", np.diff(WHITE, prepend=0)),
        ("loose", WHITE),
    ],
)
def test_a_burst_is_found_and_named(eeg, data, cause, noise):
    data[8] += 8 * BURST * noise
    flags = found(data, eeg.ch_names)
    assert rows(faults(flags)) == {cause: [8]}
    assert flags[cause][8, BURST].mean() > 0.95
    assert flags[cause].sum() < 1.2 * BURST.sum()


@pytest.mark.parametrize("kind", ["eeg", "ieeg"])
@pytest.mark.parametrize("name", SIGNALS)
def test_a_discharge_on_one_channel_is_reported_and_kept(eeg, data, name, kind):
    data[8] += 8 * SIGNALS[name]
    flags = found(data, eeg.ch_names, kind)
    reason = "transient" if "spike" in name or "sharp" in name else "rhythmic"
    assert rows(flags) == {reason: [8]}
    assert flags[reason][8, 12 * SFREQ]


def test_what_is_kept_is_listed_with_a_note(eeg, data):
    data[8] += 8 * SIGNALS["delta"]
    result = repaired(data, eeg.ch_names)
    assert np.array_equal(result.data, data)
    (span,) = result.summary["channels"][8]["suspect"]
    assert span["onset"] < 12 < span["onset"] + span["duration"]
    assert span["reason"] == "rhythmic"
    assert any(eeg.ch_names[8] in note and "suspect" in note for note in result.summary["notes"])


@pytest.mark.parametrize("height", [10, 50])
def test_a_channel_that_spikes_all_the_time_is_kept(eeg, data, height):
    data[8] += height * peaks(np.cumsum(np.random.default_rng(0).uniform(0.4, 1.1, 38)), 0.015)
    assert rows(found(data, eeg.ch_names)) == {"transient": [8]}


def test_a_rhythm_that_lasts_on_one_contact_is_kept(eeg, data):
    data[8] += 40 * np.sin(2 * np.pi * 6 * TIME)
    assert rows(found(data, eeg.ch_names, "ieeg")) == {"rhythmic": [8]}


def test_a_wave_that_a_second_electrode_has_is_kept(eeg, data):
    data[[8, 20]] += np.outer([12, 6], BURST * SWAY)
    assert set(found(data, eeg.ch_names)) == {"shared"}


def test_large_discharges_on_two_channels_are_no_wrong_gain(eeg, data):
    time = np.arange(data.shape[1]) / eeg.sfreq
    spikes = np.exp(-0.5 * (((time % 1.2) - 0.6) / 0.03) ** 2) - np.sin(2 * np.pi * time / 1.2) / 4
    data[[13, 22]] += 40 * data.std() * spikes
    assert "gain" not in found(data, eeg.ch_names)


def test_a_slow_wave_on_one_contact_and_a_burst_in_all_are_kept(eeg, data):
    focal = data.copy()
    focal[8] += 8 * BURST * SWAY
    assert rows(found(focal, eeg.ch_names, "ieeg")) == {"unusual": [8]}
    assert not faults(found(data * (1 + 9 * BURST), eeg.ch_names))


def test_whole_bad_channels_are_found_and_named(eeg, data):
    data[4] *= 10
    data[9] /= 20
    data[15] += 5 * np.sin(2 * np.pi * 50 * TIME)
    data[22] += 6 * WHITE
    data[28, 77] = 500
    flags = faults(every := found(data, eeg.ch_names))
    assert rows(flags) == {"gain": [4, 9], "loose": [22], "glitch": [28]}
    assert sum(mask.sum() for mask in flags.values()) == 3 * LENGTH + 1
    assert rows(every)["mains"] == [15]


@pytest.mark.parametrize("when", [True, BURST], ids=["throughout", "in a burst"])
def test_a_channel_is_judged_without_its_hum(eeg, data, when):
    data[8] += 12 * when * np.sin(2 * np.pi * 60 * TIME)
    assert rows(found(data, eeg.ch_names)) == {"mains": [8]}
    assert "mains" in [note["code"] for note in repaired(data, eeg.ch_names).summary["coded_notes"]]
    packets = np.broadcast_to(np.arange(LENGTH) % 700 > 695, data.shape)
    np.testing.assert_array_equal(repaired(data, eeg.ch_names, mask=packets).filled, packets)
    data[8] += 8 * when * WHITE
    assert overwritten(found(data, eeg.ch_names), data.shape)[8, BURST].mean() > 0.95


def test_an_open_input_among_contacts_is_noisy(eeg, data):
    data[5] = 6 * WHITE
    flags = found(data, eeg.ch_names, "ieeg")
    assert rows(flags) == {"noisy": [5]}
    assert flags["noisy"][5].all()


def test_the_neighbours_of_two_wrong_gains_are_sound(eeg, data):
    data[[29, 30]] *= 10
    assert rows(found(data, eeg.ch_names)) == {"gain": [29, 30]}


def test_hum_that_many_channels_have_is_left_to_a_filter(eeg, data):
    data[:13] += 5 * np.sin(2 * np.pi * 50 * TIME)
    assert not faults(found(data, eeg.ch_names))


def test_a_channel_is_not_blamed_for_the_loss_of_the_others(eeg, data):
    data[1:, 1600:3200] = np.nan
    assert set(found(data, eeg.ch_names)) == {"invalid"}


def test_a_flipped_exponent_hides_no_other_fault(eeg, data):
    data[8] += 8 * BURST * SWAY
    data[8, 500] = 1e60
    assert rows(found(data, eeg.ch_names)) == {"glitch": [8], "motion": [8]}


def test_a_loose_electrode_is_found_in_both_of_its_derivations(eeg, data):
    data[eeg.ch_names.index("T8")] += 10 * BURST * SWAY
    chains = ("Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2")
    pairs = [pair for chain in chains for pair in pairwise(chain.split())]
    by_name = dict(zip(eeg.ch_names, data, strict=True))
    bipolar = np.array([by_name[a] - by_name[b] for a, b in pairs])
    flags = faults(found(bipolar, ["-".join(pair) for pair in pairs]))
    assert rows(flags) == {"motion": [5, 6]}
    assert flags["motion"][5:7, BURST].mean() > 0.95


def test_epochs_are_judged_by_each_other(eeg, data):
    data[8, 1600:1760] += 10 * WHITE[:160]
    offsets = 100 * np.random.default_rng(1).normal(size=(30, 32, 1))
    epochs = np.array(np.split(data, 30, axis=1)) + offsets
    filled = repaired(epochs, eeg.ch_names, method="spline").filled
    assert filled[10, 8].all()
    assert filled.sum() == 160


@pytest.mark.parametrize("how", ["named", "blanked", "found", "span"])
def test_noise_inside_an_average_reference_is_owned_up_to(eeg, data, how):
    when = BURST if how == "span" else np.ones(LENGTH, bool)
    data[8] += 100 * WHITE * when
    mask = np.outer(np.arange(32) == 8, when)
    options = {"detect": "artifacts"} if how == "found" else {"detect": "marked", "mask": mask}

    def summary(signal):
        signal = np.where(mask, np.nan, signal) if how == "blanked" else signal
        return repaired(signal, eeg.ch_names, method="spline", **options).summary

    spread = summary(data - data.mean(axis=0))
    (note,) = [note for note in spread["notes"] if "average reference" in note]
    assert eeg.ch_names[8] in note
    assert spread["channels"][8]["explained"] == 0
    for sound in (data, data - np.delete(data, 8, axis=0).mean(axis=0)):
        assert not any("average reference" in note for note in summary(sound)["notes"])


def test_a_quiet_bad_channel_inside_an_average_reference_needs_no_note(eeg, data):
    result = repaired(data - data.mean(axis=0), eeg.ch_names, bads=["C3"], method="spline")
    assert not any("average reference" in note for note in result.summary["notes"])


@pytest.mark.parametrize("channels", [1, 2, 4])
@pytest.mark.parametrize("length", [90, 400, LENGTH])
def test_few_channels_and_few_samples_have_no_fault(eeg, data, channels, length):
    assert not faults(found(data[:channels, :length], eeg.ch_names[:channels]))


@pytest.mark.parametrize("channels", [[8], list(range(32))], ids=["briefly on one", "on all"])
def test_motion_far_larger_than_any_signal_is_a_fault(eeg, data, channels):
    when = BURST & (TIME < 10.4) if len(channels) == 1 else BURST
    sways = ndimage.gaussian_filter1d(np.random.default_rng(1).normal(size=data.shape), 8, axis=1)
    fade = ndimage.gaussian_filter1d(1.0 * when, 4)
    data[channels] += 200 * fade * sways[channels] / sways.std()
    flags = overwritten(found(data, eeg.ch_names), data.shape)
    assert flags[channels][:, when].mean() > 0.9


def test_on_a_cap_a_channel_that_is_never_like_another_is_loose(eeg, data):
    noise = ndimage.gaussian_filter1d(WHITE, 2)
    data[8] = 0.7 * data[8].std() * noise / noise.std()
    assert rows(found(data, eeg.ch_names)) == {"loose": [8]}
