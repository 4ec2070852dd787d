"""The speed benchmarks keep what they have measured, whatever fails."""

import importlib
import json
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "benchmarks/speed"


def test_the_table_goes_on_after_an_absent_peer_a_crash_and_a_hang(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    measure, table = map(importlib.import_module, ("measure", "table"))
    out, ours = tmp_path / "rows.jsonl", measure.Run(0.25, 100)

    def lonely(bench):
        yield measure.Row("Alone", "Peer", ours, bench.peer("gemelli"))

    def crashing(bench):
        yield bench.process(sys.executable, "-S", "-c", "raise MemoryError('no room')")

    def hanging(bench):
        hasty = measure.replace(bench, most_seconds=0.1)
        yield hasty.process(sys.executable, "-S", "-c", "import time; time.sleep(600)")

    def whole(bench):
        assert len(out.read_text().splitlines()) == 3
        yield measure.Row("Both", "Peer", ours, measure.Run(1, 200))

    bench = measure.Bench(tmp_path, tmp_path, str(tmp_path / "python"))
    rows = {row.__name__: row for row in (lonely, crashing, hanging, whole)}
    assert not table.run(bench, rows, "A card", out)
    alone, crashed, hung, both = map(json.loads, out.read_text().splitlines())
    assert (alone["ours"]["seconds"], alone["ratio"]) == (0.25, None)
    assert "cannot be run" in alone["peer"]["failure"]
    assert crashed["failure"] == "MemoryError: no room"
    assert "took over 0.1 s" in hung["failure"]
    assert (both["machine"], both["ratio"]) == ("A card", 4)
    lines = capsys.readouterr().out.splitlines()[2:]
    assert [line.count("|") for line in lines] == [9] * 6
    assert "| 4 times as fast |" in lines[-1]


def test_rows_are_chosen_by_name_and_size(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    script = runpy.run_path(str(FOLDER / "__main__.py"))
    chosen, sized = script["chosen"], script["SIZED"]
    assert list(chosen(["edf", "help", "fit:large", "ecg:5"])) == [
        *("edf:60", "edf:600", "help", "fit:20", "ecg:5")
    ]
    assert list(chosen(["small"])) == [f"{name}:{row[1]}" for name, row in sized.items()]
    assert len(chosen([])) == 2 * len(sized) + len(script["OTHERS"])
    for wrong in ("eeg", "help:small", "edf:huge", "edf:0"):
        with pytest.raises(SystemExit, match=wrong):
            chosen([wrong])
