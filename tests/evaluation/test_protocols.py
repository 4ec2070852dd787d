"""Each protocol on a little real data, with a method that looks for leaks."""

import shutil

import ajile_files
import numpy as np
import pandas as pd
import pytest
import spy
import wfdb
from support import during, heart, prepare

import jaxfill
from jaxfill.cli import main
from jaxfill.data_pipelines import ptbxl_table
from jaxfill.evaluation import contestants, people, pulse_tasks, sources
from jaxfill.evaluation.benchmark import Benchmark, Settings
from jaxfill.evaluation.protocols import diagnosis, pulse
from jaxfill.methods.base import Sensors
from jaxfill.training.beats_weights import sources as weights_sources

TRUTHS = []  # behind each of `spy.CALLS`: the whole signal, and what was hidden of it


def command(protocol, data, out, methods, *flags):
    return main(
        [
            "benchmark",
            protocol,
            f"--data={data}",
            f"--out={out}",
            f"--methods={methods}",
            "--quick",
            *flags,
        ]
    )


def forget_calls():
    spy.CALLS.clear()
    TRUTHS.clear()


def results(protocol, data, out, methods, *flags):
    """Values by table, condition, method and metric."""
    forget_calls()
    assert command(protocol, data, out, methods, *flags) == 0
    rows = pd.read_csv(out / "results.csv", dtype={"condition": str})
    assert not (rows.low > rows.high).any()
    assert rows.low.notna().any() or rows.units.max() == 1
    assert len(list(out.glob("*.png"))) >= rows.table.nunique()
    assert all(f"## {table}" in (out / "results.md").read_text() for table in rows.table)
    return rows.set_index(["table", "condition", "method", "metric"]).value.sort_index()


@pytest.fixture(autouse=True)
def truths_are_kept(monkeypatch):
    attempts = contestants.Contestant.attempts

    def keeping(self, problems):
        if self.name == "peek":
            for truths, hidden, _ in problems:
                for truth, mask in zip(truths, hidden, strict=True):
                    TRUTHS.append((np.array(truth), np.broadcast_to(mask, truth.shape).copy()))
        return attempts(self, problems)

    monkeypatch.setattr(contestants.Contestant, "attempts", keeping)


def occurs(stretch, signal):
    starts = np.flatnonzero(signal == stretch[0])
    found = signal.take(starts[:, None] + np.arange(len(stretch)), mode="clip")
    return (found == stretch).all(axis=1).any()


def assert_no_leak(has_history=False):
    """What is hidden reaches the method neither in its place, nor elsewhere, nor in a history."""
    searched = 0
    for call, (truth, hidden) in zip(spy.CALLS, TRUTHS, strict=True):
        signal, owns_its_memory, history, _ = call
        assert owns_its_memory
        assert bool(history) == has_history
        assert np.isnan(signal[hidden]).all()
        row = np.isfinite(signal).sum(axis=1).argmax()
        sample = signal[row, np.isfinite(signal[row])][:50]
        assert all(np.isin(sample, part[row]).mean() < 0.5 for part in history)
        places = np.flatnonzero(hidden & np.isfinite(truth))
        for place in places[:: max(len(places) // 5, 1)]:
            stretch = truth.ravel()[place : place + 30]
            if len(set(stretch)) >= 10:  # A flat stretch may recur by chance.
                assert not any(occurs(stretch, given) for given in (signal, *history))
                searched += 1
    assert searched


@pytest.mark.parametrize("where", ["in its place", "elsewhere", "in the history"])
def test_a_leak_would_be_noticed(monkeypatch, where):
    truth, earlier = np.random.default_rng(0).normal(size=(2, 2, 200))
    hidden = during(truth, 100, (0, 1))

    def attempt():
        forget_calls()
        sensors = Sensors("ecg", 100.0, ("I", "II"), np.full((2, 3), np.nan))
        context = contestants.Context(sensors, [earlier])
        contestants.from_callable("spy:peek").attempt([truth], [hidden], context)

    attempt()
    assert_no_leak(has_history=True)
    if where == "in its place":
        monkeypatch.setattr(contestants, "_damaged", lambda truth, _: truth)
    else:
        (truth if where == "elsewhere" else earlier)[1, 100:] = truth[0, :100]
    attempt()
    with pytest.raises(AssertionError):
        assert_no_leak(has_history=True)


def test_neural(data_dir, tmp_path):
    found = results("neural", data_dir, tmp_path, "spy:peek,three_neighbours,spline", "--most=1")
    hidden = found["Imputation of hidden electrodes", "50% missing"].xs(
        "correlation", level="metric"
    )
    assert hidden["peek"] == 0
    assert 0.7 < hidden["three_neighbours"] < hidden["spline"]
    visible = found["Reconstruction of visible electrodes", "0% missing"]
    assert list(visible.index) == [("three_neighbours", "correlation")]
    assert (
        found["Number of neighbours", "50% missing", "3 nearest", "correlation"]
        == hidden["three_neighbours"]
    )
    assert [np.isnan(call[0]).all(axis=1).sum() for call in spy.CALLS] == [0, 6, 13, 32]
    assert_no_leak(has_history=True)


@pytest.mark.slow
def test_neural_trains_a_config_on_prepared_ajile12_and_plots_its_code(tmp_path):
    for subject, day in (("01", 3), ("01", 4), ("02", 3), ("02", 5)):
        ajile_files.write_day(tmp_path, subject, day)
    corpus, _ = prepare("ajile12", tmp_path, tmp_path / "data", config="a")
    days = {split: {w.recording for w in windows} for split, windows in corpus.windows.items()}
    assert not days["test"] & (days["train"] | days.get("validation", set()))
    config = tmp_path / "tiny.py"
    config.write_text(
        "from jaxfill.configs import base\n"
        "def get_config():\n"
        "    config = base.defaults('m_cnnae')\n"
        "    config.steps, config.batch_size, config.model.width = 2, 2, 8\n"
        "    return config\n"
    )
    found = results("neural", tmp_path / "data", tmp_path / "out", f"{config},spy:peek,linear_map")
    assert np.isfinite(
        found["Reconstruction of visible electrodes", "0% missing", "tiny", "correlation"]
    )
    assert (tmp_path / "out" / "code_of_tiny.png").exists()
    assert_no_leak(has_history=True)


def test_decoding(data_dir, tmp_path):
    found = results("decoding", data_dir / "eegmmidb", tmp_path, "zero,spy:peek", "--most=1")
    assert (found["Gain over zero filling"].xs("peek", level="method") == 0).all()
    accuracy = found["Move against rest", "90% missing"]
    assert accuracy["intact", "accuracy"] > accuracy["zero", "accuracy"]
    assert_no_leak(has_history=True)


def test_pulse(data_dir, tmp_path):
    found = results("pulse", data_dir, tmp_path, "spy:peek,zero,linear", "--most=10")
    ecg, ppg = found["ECG in the gaps"], found["PPG in the gaps"]
    assert ecg["published ptbxl_transient_30", "authors' bdc", "MSE"] == pytest.approx(
        0.0032, abs=5e-5
    )
    assert ppg["published mimic_ppg", "authors' bdc", "MSE"] == pytest.approx(0.0083, abs=5e-5)
    assert ecg["published ptbxl_transient_30", "linear", "MSE"] == pytest.approx(0.0327, abs=5e-5)
    assert (
        ppg["published mimic_ppg", "authors' bdc", "F1, peaks"]
        > 0.7
        > 0.1
        > ppg["bidmc ppg", "linear", "F1, peaks"]
    )
    np.testing.assert_array_equal(
        found.xs("peek", level="method"), found.xs("zero", level="method")
    )
    assert {call[3] for call in spy.CALLS} == {"ecg", "ppg"}
    assert_no_leak()


def test_pulse_on_a_prepared_data_set(data_dir, tmp_path, capsys):
    for split in ("train", "val", "test"):
        np.save(
            tmp_path / f"mimic_ppg_{split}.npy", np.sin(np.arange(60_000) / 15).reshape(2, -1, 1)
        )
    prepare("pulseimpute", tmp_path, tmp_path / "data", config="mimic_ppg")
    assert command("pulse", tmp_path / "data", tmp_path / "out", "mean") == 2
    assert "--patterns" in capsys.readouterr().err
    found = results(
        "pulse", tmp_path / "data", tmp_path / "out", "mean", f"--patterns={data_dir}", "--most=2"
    )
    assert found["PPG in the gaps", "pulseimpute mimic_ppg", "mean", "MSE"] == pytest.approx(
        0.5, abs=0.03
    )


def hearts(folder, kind, sfreq, leads):
    for number in range(2):
        (folder / f"p{number}").mkdir(parents=True)
        signal = [(1 + lead) * heart(kind, 30, sfreq, seed=lead)[0] for lead in range(leads)]
        np.save(folder / f"p{number}/rest.npy", signal)
    return folder


@pytest.mark.parametrize(
    ("kind", "sfreq", "leads", "seconds"), [("ecg", 250, 2, 1), ("ppg", 64, 1, 10)]
)
def test_pulse_on_a_user_s_own_signals(tmp_path, kind, sfreq, leads, seconds):
    options = {"kind": kind, "sfreq": sfreq, "seconds": seconds, "test": "p1"}
    prepare(
        "recordings", hearts(tmp_path / "own", kind, sfreq, leads), tmp_path / "data", **options
    )
    (tmp_path / "gaps.csv").write_text('"(1, 1000)","(0, 300)","(1, 1700)"\n')
    flag = f"--patterns={tmp_path}/gaps.csv"
    found = results("pulse", tmp_path / "data", tmp_path / "out", "spy:peek,zero,linear", flag)
    found = found[f"{kind.upper()} in the gaps"]
    assert {call[0].shape for call in spy.CALLS} == {(leads, 30 * sfreq)}
    lost = [np.isnan(call[0]).mean() for call in spy.CALLS]
    assert lost == pytest.approx([0.3, 0.3, 0.1], abs=0.05)
    np.testing.assert_array_equal(
        found.xs("peek", level="method"), found.xs("zero", level="method")
    )
    name, detector = f"recordings {kind}", "peaks" if kind == "ppg" else "wavelet"
    assert found[f"{name}, extended", "linear", f"sensitivity, {detector}"] < 0.2
    assert (
        found[f"{name}, transient", "linear", "MSE"] < found[f"{name}, extended", "linear", "MSE"]
    )


@pytest.mark.parametrize(("kind", "sfreq"), [("ecg", 360), ("ppg", 64)])
def test_beats_are_counted_in_the_gaps_at_any_rate(kind, sfreq):
    signal, beats = heart(kind, 40, sfreq, bpm=60)
    truth = np.array([signal, np.full_like(signal, np.nan), signal])
    case = pulse_tasks.Case(truth, during(truth, sfreq, (beats[12] - 0.3, beats[22] - 0.3)))
    found = pulse.score(kind, [case], [truth], sfreq)
    assert found["wavelet" if kind == "ecg" else "peaks"].tolist() == [[20, 20, 20]]


def test_pulse_reads_a_bucket_and_needs_no_patterns(bucket, tmp_path, capsys):
    assert command("pulse", bucket, tmp_path / "out", "mean") == 2
    assert "no prepared data set" in capsys.readouterr().err
    source, found = hearts(tmp_path / "own", "ppg", 64, 1), []
    for data in (bucket, tmp_path / "data"):
        prepare("recordings", source, data, kind="ppg", sfreq=64, test="p1")
        assert command("pulse", data, tmp_path / f"out{len(found)}", "mean") == 0
        found.append((tmp_path / f"out{len(found)}/results.csv").read_text())
    assert found[0] == found[1]


def test_diagnosis_trains_a_bdc_unless_it_is_quick(tmp_path, monkeypatch):
    def enter(bench, specs, **_):
        raise LookupError(*specs)

    monkeypatch.setattr(diagnosis.entries, "enter", enter)
    for quick in (False, True):
        with pytest.raises(LookupError) as entered:
            diagnosis.run(Benchmark(Settings("diagnosis", str(tmp_path), quick), tmp_path), ())
        assert ("bdc_small" in entered.value.args) != quick


@pytest.mark.slow
def test_diagnosis(data_dir, tmp_path):
    source, table = (
        tmp_path / "ptbxl",
        pd.read_csv(data_dir / "ptbxl" / "ptbxl_database.csv", dtype=str).head(120),
    )
    source.mkdir()
    table.to_csv(source / "ptbxl_database.csv", index=False)
    shutil.copy(data_dir / "ptbxl" / "scp_statements.csv", source)
    (source / "records100").symlink_to(data_dir / "ptbxl" / "records100")
    found = results("diagnosis", tmp_path, tmp_path / "out", "spy:peek,zero,mean")
    assert set(found["Transient loss", "30%", "clean"].index) == {
        f"AUC, {group}" for group in ("rhythm", "form", "subclass")
    }
    np.testing.assert_array_equal(
        found.xs("peek", level="method"), found.xs("zero", level="method")
    )
    assert found["Twelve leads", "a gap of 3 s", "mean", "lost peaks recovered"] < 0.1
    assert {call[0].shape for call in spy.CALLS} == {(1, 1000), (12, 1000)}
    assert_no_leak()
    (classifier,) = (tmp_path / "out" / "models").iterdir()
    with pytest.raises(jaxfill.InputError, match="classifier"):
        jaxfill.load(classifier)

    weights = dict(np.load(classifier / "weights.npz"))
    np.savez(classifier / "weights.npz", **{name: 0 * x for name, x in weights.items()})
    again = results("diagnosis", tmp_path, tmp_path / "out", "mean")
    assert again["Transient loss", "30%", "mean", "AUC, form"] == 0.5


def test_surrogate(data_dir, tmp_path):
    found = results("surrogate", data_dir / "eegmmidb", tmp_path, "spy:peek,spline", "--most=3")
    grid = found["Whole grid on eegmmidb"].xs("optspace_whole_block", level="method")
    assert grid["observed entries", "r"] > max(0.95, grid["hidden entries", "r"])
    assert grid["all entries", "r by chance, 95%"] < 0.1
    paired = found["Against the spline on eegmmidb", "hidden entries"]
    assert paired["peek", "r"] == 0
    assert paired["peek", "p, signed ranks"] > 0.9
    assert_no_leak()


def test_erp(data_dir, tmp_path):
    found = results("erp", data_dir, tmp_path, "spy:peek,spline")[
        "Evoked response", "simulated damage added"
    ]
    kept = found.xs("share of trials kept", level="metric")
    assert kept["rejection"] < kept["spline_of_whole_channels"] < kept["spline"]
    assert found["spline", "standard error"] < found["rejection", "standard error"]
    assert_no_leak()


def test_no_patient_or_test_day_is_on_both_sides_of_a_split(data_dir, tmp_path):
    folder = data_dir / "ptbxl"
    tables = [
        (folder / name).read_bytes() for name in (ptbxl_table.DATABASE, ptbxl_table.STATEMENTS)
    ]
    for folds in ptbxl_table.FOLDS:
        rows = pd.DataFrame(ptbxl_table.rows(*tables, folds, 100)[0])
        assert rows.groupby(rows.labels.str[0]).split.nunique().max() == 1

    def patients(numbers):
        return {
            wfdb.rdheader(str(data_dir / "bidmc" / f"bidmc{n:02}")).comments[0] for n in numbers
        }

    seen = [number for own in weights_sources._BIDMC.values() for number in own]
    assert not patients(seen) & patients(range(pulse_tasks.FIRST_BIDMC_TEST, 43))

    cohort = people.find(
        Benchmark(Settings("decoding", str(data_dir), most=1), tmp_path), around_events=True
    )
    person, corpus = cohort.open("S001"), sources.open_prepared(cohort.prepare())
    assert {w.recording for w in person.test} == {"S001R11"}
    assert {w.recording for w in person.training} == {"S001R03", "S001R07"}
    assert not any(
        "R11" in w.recording for split in ("train", "validation") for w in corpus.windows[split]
    )


def test_a_run_resumes_takes_more_methods_and_redoes_an_edited_one(data_dir, tmp_path, capsys):
    data, mine = data_dir / "pulseimpute", tmp_path / "mine.py"
    mine.write_text("def fill(signal):\n    return 0 * signal\n")
    first = results("pulse", data, tmp_path / "out", f"spy:peek,{mine}:fill")
    mine.write_text(
        "import numpy\ndef fill(signal, **known):\n    return numpy.ones(signal.shape)\n"
    )
    second = results("pulse", data, tmp_path / "out", f"spy:peek,{mine}:fill,spline")
    assert not spy.CALLS
    assert second.xs("peek", level="method").equals(first.xs("peek", level="method"))
    errors = [each.xs(("fill", "MSE"), level=("method", "metric")) for each in (first, second)]
    assert (errors[1] > errors[0]).all()
    assert (
        "spline is left out where it refused: it needs electrode positions"
        in capsys.readouterr().out
    )
    assert command("pulse", data, tmp_path / "out", "mean", "--seed=1") == 2
    assert "seed was 0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("protocol", "folder", "methods", "flag", "message"),
    [
        ("puls", "bidmc", "mean", "", "Did you mean 'pulse'"),
        ("pulse", "nowhere", "mean", "", "no folder"),
        ("pulse", "eeglab", "mean", "", "holds neither bidmc"),
        ("neural", "bidmc", "mean", "", "neither eegmmidb"),
        ("diagnosis", "eeglab", "mean", "", "no PTB-XL"),
        ("surrogate", "mitdb", "mean", "", "0 EEG channels"),
        ("pulse", "pulseimpute", "baets", "", "Did you mean 'beats'"),
        ("pulse", "pulseimpute", "nowhere:fill", "", "Cannot import"),
        ("pulse", "pulseimpute", "spy:absent", "", "no function"),
        ("pulse", "pulseimpute", "spy:wrong_shape", "", "returned the shape"),
        ("pulse", "pulseimpute", "some/model", "", "not an exported model"),
        ("pulse", "pulseimpute", "bdc_small", "", "no training data"),
        ("pulse", "pulseimpute", "mean,mean", "", "Two methods"),
        ("pulse", "pulseimpute", "mean", "--events=a", "takes no --events"),
        ("erp", "eeglab", "mean", "--events=circle", "Its events are: square, rt"),
    ],
)
def test_a_mistake_is_named(data_dir, tmp_path, capsys, protocol, folder, methods, flag, message):
    assert command(protocol, data_dir / folder, tmp_path, methods, *flag.split()) == 2
    assert message in capsys.readouterr().err
