"""A benchmark reuses the results and data that the same code has made, and no others."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxfill.evaluation import provenance, sources
from jaxfill.evaluation.benchmark import Benchmark, Settings

STUDY = Path(__file__).parents[1] / "stored/1/study"


@pytest.fixture
def bench(tmp_path):
    return Benchmark(Settings("neural", "data"), tmp_path)


@pytest.fixture
def change_code(monkeypatch):
    return lambda: monkeypatch.setattr(provenance, "code_digest", lambda: "other")


def test_the_digest_follows_source_and_weights_but_not_their_place(tmp_path):
    files = [tmp_path / "a" / name for name in ("x.py", "beats/weights/ecg.npz", "configs/c.py")]
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("1")

    def digest(package="a", configs="a/configs"):
        return provenance.digest({"p": tmp_path / package, "p.configs": tmp_path / configs})

    seen = {digest()}
    for file in files:
        file.write_text("2")
        seen.add(digest())
    assert len(seen) == 4
    shutil.copytree(tmp_path / "a", tmp_path / "checkout")
    (tmp_path / "checkout/configs").rename(tmp_path / "configs")
    (tmp_path / "checkout/x.pyc").write_text("compiled")
    assert digest("checkout", "configs") == digest()


def test_a_result_of_other_code_is_replaced_under_its_name(bench, change_code):
    def result(value):
        return bench.once(["unit"], lambda: {"score": value})

    assert result(1) == result(2) == {"score": 1}
    (file,) = (bench.out / "finished").iterdir()
    change_code()
    assert result(3) == result(4) == {"score": 3}
    np.savez(file, score=5)  # The first release stored no digest.
    assert result(6) == {"score": 6}
    assert list(file.parent.iterdir()) == [file]


def test_other_code_prepares_the_data_again(bench, change_code):
    def prepare():
        return sources.prepare(bench, "recordings", STUDY, seconds=0.5)

    (mark := prepare() / "mark").touch()
    assert prepare() == mark.parent
    assert mark.exists()
    change_code()
    assert (prepare() / sources.PREPARED).exists()
    assert not mark.exists()
