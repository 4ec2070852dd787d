import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import dead, repair, scattered

import jaxfill


@pytest.fixture
def frame(eeg):
    damaged = np.where(scattered(eeg.data.shape), np.nan, eeg.data)
    index = pd.date_range("2020-01-01", periods=damaged.shape[1], freq="6250us", tz="UTC")
    return pd.DataFrame(damaged.T, index, list(eeg.ch_names))


def test_a_frame_keeps_its_index_columns_and_types(eeg, frame):
    frame = frame.astype({"Cz": "float32", "Pz": "Float64"})
    frame.insert(0, "note", "rest")
    frame["label"], frame["sample"] = 3, np.arange(len(frame))
    before = frame.copy()
    result = jaxfill.repair(frame, estimate="mean")

    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(result.filled, frame.isna())
    pd.testing.assert_frame_equal(result.data.mask(result.filled), frame)
    pd.testing.assert_frame_equal(result.std > 0, result.filled)
    expected = repair(eeg, scattered(eeg.data.shape)).data
    found = result.data[list(eeg.ch_names)].to_numpy(float).T
    np.testing.assert_allclose(found, expected, atol=1e-2 * eeg.data.std())


@pytest.mark.parametrize(
    "timed",
    [
        lambda f, t: f.set_axis(t),
        lambda f, t: f.set_axis(pd.to_timedelta(t, "s")),
        lambda f, t: f.reset_index(),
        lambda f, t: f.reset_index(drop=True).assign(time=t),
        lambda f, t: f.reset_index(drop=True).assign(**{"Time (ms)": 1000 * t}),
    ],
)
def test_the_rate_comes_from_the_times(frame, timed):
    result = jaxfill.repair(timed(frame, np.arange(len(frame)) / 160), method="linear")
    assert [channel["sfreq"] for channel in result.summary["channels"]] == [160] * 32


def test_no_fill_reaches_across_lost_rows():
    values = pd.DataFrame({"Cz": np.r_[np.arange(100.0), 1000 + np.arange(100.0)]})
    values.index = np.r_[0:100, 300:400] / 100
    mask = values.isin([98, 99])
    result = jaxfill.repair(values, mask=mask, method="linear")
    assert result.data["Cz"].iloc[97:101].tolist() == [97, 97, 97, 1000]
    assert "times jump" in result.summary["notes"][0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.reset_index(drop=True), {}, "Pass its rate"),
        (lambda f: f, {"sfreq": 250}, "says 160 Hz"),
        (lambda f: f[::-1], {}, "do not advance"),
        (lambda f: f.T, {"sfreq": 160}, "transposed"),
        (lambda f: f.astype(str), {}, "column of numbers"),
        (lambda f: f, {"mask": np.zeros((32, 4800), bool)}, "each cell"),
        (lambda f: f, {"mask": pd.DataFrame(np.zeros((4800, 32), bool))}, "Reindex"),
    ],
)
def test_a_frame_that_cannot_be_used_is_refused(frame, change, options, message):
    with pytest.raises(jaxfill.InputError, match=message):
        jaxfill.repair(change(frame), **options)


def test_a_notebook_shows_the_summary_with_names_escaped(frame):
    shown = jaxfill.repair(frame.iloc[:, :3].add_prefix("<b>"), method="linear")._repr_html_()
    assert "3 channels, 30 s" in shown
    assert "&lt;b&gt;" in shown
    assert "<b>" not in shown


def test_in_a_pipeline_the_training_data_is_the_history(eeg):
    train, test = np.split(eeg.data.T, 2)
    lost = np.where(dead(eeg, "Cz").T[: len(test)], np.nan, test)
    # Without names there are no positions, so only the history can restore the channel.
    pipeline = clone(make_pipeline(jaxfill.Repairer(eeg.sfreq), StandardScaler())).fit(train)
    found = pickle.loads(pickle.dumps(pipeline)).transform(lost)
    row = eeg.ch_names.index("Cz")
    assert np.corrcoef(found[:, row], test[:, row])[0, 1] > 0.8

    with pytest.warns(UserWarning, match="neither a position nor a history"):
        alone = jaxfill.Repairer(eeg.sfreq, use_history=False).fit(train).transform(lost)
    assert np.isnan(alone[:, row]).all()
    with pytest.raises(ValueError, match="32 features"):
        pipeline.transform(lost[:, :5])


def test_the_transformer_takes_frames_and_epochs(frame):
    repairer = jaxfill.Repairer(160, method="linear")
    found = repairer.fit_transform(frame)
    pd.testing.assert_frame_equal(found.mask(frame.isna()), frame)
    assert found.notna().all(axis=None)
    assert repairer.get_feature_names_out().tolist() == frame.columns.tolist()

    epochs = frame.to_numpy().T.reshape(32, 5, -1).swapaxes(0, 1)
    found = repairer.fit(epochs[:3]).transform(epochs[3:])
    np.testing.assert_array_equal(np.where(np.isnan(epochs[3:]), np.nan, found), epochs[3:])
    assert np.isfinite(found).all()


@pytest.mark.parametrize("name", [None, "Cz", "ecg [mV]"])
def test_a_series_comes_back_as_a_series(frame, name):
    series = frame["Cz"].astype("float32").rename(name)
    result = jaxfill.repair(series, mask=series.isna(), method="linear")
    pd.testing.assert_series_equal(result.filled, series.isna())
    pd.testing.assert_series_equal(result.data.mask(result.filled), series)
    assert result.data.notna().all()


def test_a_unit_in_a_title_does_not_hide_the_electrode(frame):
    titled = frame.add_suffix(" [uV]")
    result = jaxfill.repair(titled, bads="Cz", method="spline")
    assert result.filled["Cz [uV]"].all()
    assert result.data.columns.equals(titled.columns)


def test_a_frame_meets_the_limits_of_a_file(frame):
    with pytest.raises(jaxfill.InputError, match="Hz, and"):
        jaxfill.repair(frame.reset_index(drop=True), 1e9)
