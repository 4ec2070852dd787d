"""From a folder of recordings to a repair."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from support import channel, dead, repair, scattered, tiny_config, write_edf

import jaxfill
from jaxfill import InputError, cli
from jaxfill.data_pipelines.simulated import CAP, simulate_eeg
from jaxfill.evaluation.metrics import coverage, nmse
from jaxfill.io import exported
from jaxfill.training import loop
from jaxfill.training.export import export

PEOPLE = {"ann": CAP, "bob": CAP[2:], "eve": CAP[:28]}
SIZES = {"model__width": 32, "model__code_size": 32, "data__electrodes": (0, 0)}
QUIET = {"validate_every": 9999, "checkpoint_every": 9999, "log_every": 100}


@pytest.fixture(scope="module")
def people():
    return {
        who: simulate_eeg(90, 160, names, seed) for seed, (who, names) in enumerate(PEOPLE.items())
    }


@pytest.fixture(scope="module")
def home(people, tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    for who, eeg in people.items():
        (home / "study" / who).mkdir(parents=True)
        write_edf(home / "study" / who / "1.edf", eeg, eeg.data[:, :9600])
    assert cli.main(["prepare", "recordings", f"--source={home}/study", f"--data_dir={home}"]) == 0
    return home


def trained(home, name, config="smoke", **changes):
    changes = {"steps": 700, "data__path": home, "batch_size": 8} | SIZES | QUIET | changes
    loop.train(tiny_config(config, **changes), home / f"{name}-run")
    export(home / f"{name}-run", home / name)
    return home / name


@pytest.fixture(scope="module")
def model(home):
    return trained(home, "model", data__participants="ann,bob")


def later(people, who):
    return replace(people[who], data=people[who].data[:, 9600:])


def test_an_export_repairs_with_error_bars_and_finds_the_participant(model, people):
    bob = later(people, "bob")
    missing = dead(bob, "Cz", "P3") | scattered(bob.data.shape)
    result = repair(bob, missing, method=model)
    assert nmse(result.data, bob.data, missing) < 0.5
    assert 0.8 < coverage(result.data, result.std, bob.data, missing) < 0.97
    assert list(channel(result, "Cz")["methods"]) == ["m_cnnae:bob"]
    np.testing.assert_array_equal(result.data[~missing], bob.data[~missing])
    wrong = repair(bob, missing, method=jaxfill.load(model, "ann"))
    assert nmse(wrong.data, bob.data, missing) > nmse(result.data, bob.data, missing)


def test_a_dead_channel_gets_the_common_drift_and_wide_error_bars_in_a_blackout(model, people):
    ann = later(people, "ann")
    drift, dark = np.linspace(-1e-3, 1e-3, 4800), abs(np.arange(4800) - 2000) < 40
    result = repair(
        ann, dead(ann, "Cz") | dark, ann.data + drift, method=jaxfill.load(model, "ann")
    )
    row = CAP.index("Cz")
    assert np.std(result.data[row] - drift) < 1.5 * ann.data[row].std()
    assert result.std[row, dark].min() > 0.8 * ann.data[row].std()


def test_unit_offset_order_and_length_do_not_matter(model, people):
    ann, method = later(people, "ann"), jaxfill.load(model, "ann")
    missing = dead(ann, "Cz")
    expected = repair(ann, missing, method=method).data
    other = replace(ann, data=1e6 * ann.data[::-1] + 500, ch_names=ann.ch_names[::-1])
    found = repair(other, missing[::-1], method=method).data
    np.testing.assert_allclose((found[::-1] - 500) / 1e6, expected, atol=1e-9)
    short = repair(ann, missing[:, :37], ann.data[:, :37], method=method)
    assert short.filled.sum() == 37


def test_another_rate_is_served_as_well_as_the_model_s_own(model, people):
    ann = later(people, "ann")
    fast = np.fft.irfft(np.fft.rfft(ann.data), 7500) * 7500 / 4800
    errors = [
        nmse(repair(eeg, dead(eeg, "P3"), method=model).data, eeg.data, dead(eeg, "P3"))
        for eeg in (ann, replace(ann, data=fast, sfreq=250.0))
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.02)


def test_unknown_channels_and_kinds_are_refused_by_name(model, people):
    ann = later(people, "ann")
    renamed = replace(ann, ch_names=("TP9", *CAP[1:]))
    with pytest.raises(InputError, match="does not know the channels TP9"):
        repair(renamed, dead(renamed, "TP9"), method=model)
    assert repair(renamed, dead(renamed, "Cz"), method=model).filled.sum() == ann.data.shape[1]
    with pytest.raises(InputError, match="bob does not know the channels Fp2"):
        repair(ann, dead(ann, "Fp2"), method=jaxfill.load(model, "bob"))
    with pytest.raises(InputError, match="trained on eeg, and does not know ecg"):
        repair(ann, dead(ann), kind="ecg", method=model)
    with pytest.raises(InputError, match="Unknown participant 'eve'"):
        jaxfill.load(model, "eve")


@pytest.mark.slow
def test_a_newcomer_joins_without_changing_anyone_else(home, model, people):
    joined = trained(
        home,
        "joined",
        steps=300,
        init_from=model,
        own_layers_only=True,
        data__participants="eve",
        optimiser__weight_decay=0.1,
    )
    before, after = exported.read(model), exported.read(joined)
    assert after.layout.names == ["ann", "bob", "eve"]
    for name, old in before.weights.items():
        np.testing.assert_array_equal(after.weights[name][: len(old)], old)
    eve = later(people, "eve")
    result = repair(eve, dead(eve, "Cz"), method=jaxfill.load(joined, "eve"))
    assert nmse(result.data, eve.data, dead(eve, "Cz")) < 0.5


@pytest.mark.slow
def test_the_coordinate_model_serves_a_new_person_at_a_new_place(home):
    by_place = trained(home, "place", model__name="coordinate_cnnae", data__participants="ann,bob")
    stranger = simulate_eeg(30, ch_names=(*CAP[::-1], "CPz"), seed=9)
    missing = dead(stranger, "CPz")
    filled = repair(stranger, missing, method=by_place).data
    assert nmse(filled, stranger.data, missing) < 1  # what the mean scores
    with pytest.raises(InputError, match="needs a position for X1"):
        repair(stranger, missing, ch_names=(*CAP, "X1"), kind="eeg", method=by_place)


def test_the_stablehlo_gives_what_the_weights_give(model):
    program = jax.export.deserialize(bytearray((model / "impute.stablehlo").read_bytes()))
    assert set(program.platforms) == {"cpu", "cuda", "tpu"}
    signal = np.random.default_rng(0).normal(size=(3, 32, 64)).astype(np.float32)
    arrays = signal, signal > 1, np.array([1, 0, 1], np.int32), np.zeros((3, 32, 3), np.float32)
    found = program.call(dict(np.load(model / "weights.npz", allow_pickle=False)), *arrays)
    expected = jaxfill.load(model).impute(jaxfill.models.batch.Batch(*arrays))
    for name in ("mean", "variance"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-4)


def test_the_command_repairs_from_the_folder_alone_without_the_training_stack(
    model, people, tmp_path
):
    write_edf(tmp_path / "in.edf", later(people, "ann"))
    shutil.copytree(model, tmp_path / "copy")
    script = (
        "import sys, jaxfill.cli\n"
        "sys.modules.update(dict.fromkeys(['grain', 'ml_collections', 'tensorflow_datasets']))\n"
        "sys.exit(jaxfill.cli.main())"
    )
    flags = "repair in.edf --bads Cz --method copy --participant ann --out out.edf --json"
    done = subprocess.run(
        [sys.executable, "-c", script, *flags.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["checks"][0]["method"] == "m_cnnae:ann"


def test_damaged_newer_or_misplaced_folders_are_refused(home, model, tmp_path):
    copy = shutil.copytree(model, tmp_path / "copy")
    (copy / "weights.npz").write_bytes((model / "weights.npz").read_bytes()[:999])
    with pytest.raises(InputError, match="is damaged"):
        jaxfill.load(copy)
    np.savez_compressed(copy / "weights.npz", kernel=np.zeros(999))
    packed = (copy / "weights.npz").read_bytes()
    (copy / "weights.npz").write_bytes(packed[:60] + b"\xff" * 8 + packed[68:])
    with pytest.raises(InputError, match="is damaged"):
        jaxfill.load(copy)
    (copy / "model.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        jaxfill.load(copy)
    with pytest.raises(InputError, match="It is a workdir"):
        jaxfill.load(home / "model-run")
    with pytest.raises(InputError, match="--overwrite"):
        export(home / "model-run", copy)
    with pytest.raises(InputError, match="Name a new folder"):
        export(home / "model-run", tmp_path, overwrite=True)
    export(home / "model-run", copy, overwrite=True)
    assert exported.read(copy).step == 700
