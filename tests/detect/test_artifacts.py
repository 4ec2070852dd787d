import numpy as np
import pytest
from detect.flags import faults, masks, near, rows
from support import during, heart

import jaxfill

NOISE = np.random.default_rng(0).normal(size=30000)


def in_eeg(eeg, data, level="artifacts"):
    return faults(masks(data, eeg.sfreq, eeg.ch_names, level=level))


def test_clean_eeg_with_large_blinks_has_no_fault(eeg):
    time = np.arange(eeg.data.shape[1]) / eeg.sfreq
    reach = np.array(
        [
            {"Fp": 1, "AF": 0.6, "F3": 0.3, "F4": 0.3, "Fz": 0.3}.get(name[:2], 0.05)
            for name in eeg.ch_names
        ]
    )
    blinks = 400e-6 * reach[:, None] * np.exp(-0.5 * ((time % 3 - 1) / 0.05) ** 2)
    assert not in_eeg(eeg, eeg.data + blinks)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_each_fault_of_eeg_is_found_and_named_in_any_unit(eeg, unit):
    data, size = eeg.data.copy(), eeg.data.std()
    data[2, 800:960] += 40 * size * np.exp(-np.arange(160) / 60)
    data[5] = size * NOISE[: data.shape[1]]
    data[9] = data[8] + 1e-3 * size * NOISE[100 : 100 + data.shape[1]]
    data[:, 3000:3400] += 30 * size * np.sin(np.arange(400) / 8) * np.hanning(400) ** 0.3
    found = in_eeg(eeg, unit * data + 3)
    assert [rows(found)[cause] for cause in ("pop", "loose", "bridged")] == [[2], [5], [9]]
    assert found["pop"][2, 800:940].all()
    assert np.all(found["pop"] <= near(during(data, eeg.sfreq, (5, 6)), eeg.sfreq))
    assert (found["loose"] | found["motion"])[5].all()
    assert found["motion"][0, 3050:3350].all()
    assert np.all(found["motion"] <= near(during(data, eeg.sfreq, (18.75, 21.25)), eeg.sfreq))


def test_loose_electrodes_that_share_the_mains_hum_are_all_found(eeg):
    data, length = eeg.data / eeg.data.std(), eeg.data.shape[1]
    hum = 4 * np.sin(2 * np.pi * 50 * np.arange(length) / eeg.sfreq)
    data[[3, 11, 20]] = hum + NOISE[: 3 * length].reshape(3, length)
    (humming,) = in_eeg(eeg, data).values()
    assert humming[[3, 11, 20]].all()
    assert humming.sum() == 3 * length


def test_what_a_marked_gap_holds_does_not_matter(eeg):
    missing = during(eeg.data, eeg.sfreq, (5, 7)) & (np.arange(32) == 3)[:, None]
    result = jaxfill.repair(
        np.where(missing, 1.0, eeg.data),
        eeg.sfreq,
        mask=missing,
        method="linear",
        detect="artifacts",
    )
    assert np.array_equal(result.filled, missing)


def test_the_optspace_preset_has_the_paper_s_thresholds_in_volts(eeg):
    data = 40e-6 * eeg.data / eeg.data.std() / 4
    data[3, 1000] += 300e-6
    data[:25, 2000] += 300e-6
    (mask,) = in_eeg(eeg, data, "optspace").values()
    assert np.flatnonzero(mask[:, 1000]).tolist() == [3]
    assert mask[:, 2000].all()
    assert mask.mean() < 1e-3
    with pytest.raises(jaxfill.InputError, match="in volts"):
        in_eeg(eeg, 1e6 * data, "optspace")


@pytest.mark.parametrize("kind", ["ecg", "ppg"])
def test_lead_off_and_motion_are_found_but_a_pause_and_flutter_are_not(kind):
    signal, time = heart(kind, 100, 250)[0], np.arange(25000) / 250
    stretches = {"lead-off": (10, 14), "motion": (30, 32), "pause": (50, 55), "flutter": (70, 78)}
    at = {name: during(signal, 250, ends) for name, ends in stretches.items()}
    signal[at["lead-off"]] = (0.5 * np.sin(2 * np.pi * 50 * time) + 0.2 * NOISE[:25000])[
        at["lead-off"]
    ]
    signal[at["motion"]] += 4 * np.hanning(500)
    signal[at["pause"]] = 0.005 * NOISE[:1250]
    signal[at["flutter"]] = np.sin(2 * np.pi * 5 * time)[at["flutter"]]
    found = faults(masks(signal, 250, kind=kind))
    for cause in ("lead-off", "motion"):
        assert found[cause][0, at[cause]].mean() > 0.85
        assert np.all(found[cause] <= near(at[cause], 250))


def test_real_blinks_are_no_faults(data_dir):
    recording = jaxfill.read(data_dir / "eeglab" / "eeglab_data.set")
    front = recording.get_channel("FPz")
    blinking = front - np.median(front) > 150e-6
    assert blinking.sum() > 50
    assert not any(mask[:, blinking].any() for mask in faults(masks(recording)).values())


def test_a_short_burst_of_noise_is_found_in_each_channel_that_has_it(eeg):
    data, noise = eeg.data.copy(), 8 * eeg.data.std() * NOISE[:200]
    data[4, 1000:1200] += noise
    data[[12, 13], 3000:3200] += [noise, 0.5 * noise]  # as a muscle's would
    loose = in_eeg(eeg, data)["loose"]
    assert loose[4, 1000:1200].all()
    assert loose[12:14, 3000:3200].all()
    assert np.all(loose <= near(data != eeg.data, eeg.sfreq, 0.25))
