"""The speed benchmarks keep what they have measured, whatever fails."""

import importlib
import json
import sys
from pathlib import Path


def test_the_table_goes_on_after_an_absent_peer_a_crash_and_a_hang(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks/speed")
    measure, table = map(importlib.import_module, ("measure", "table"))
    out, ours = tmp_path / "rows.jsonl", measure.Run(0.25, 100)

    def lonely(bench):
        yield measure.Row("Alone", "Peer", ours, bench.peer("gemelli"), 2, "", True)

    def crashing(bench):
        yield bench.process(sys.executable, "-S", "-c", "raise MemoryError('no room')")

    def hanging(bench):
        hasty = measure.replace(bench, most_seconds=0.1)
        yield hasty.process(sys.executable, "-S", "-c", "import time; time.sleep(600)")

    def whole(bench):
        assert len(out.read_text().splitlines()) == 3
        yield measure.Row("Both", "Peer", ours, measure.Run(1, 200), 2, "", True)

    bench = measure.Bench(tmp_path, tmp_path, str(tmp_path / "python"))
    rows = {row.__name__: row for row in (lonely, crashing, hanging, whole)}
    assert not table.run(bench, rows, "A card", out)
    alone, crashed, hung, both = map(json.loads, out.read_text().splitlines())
    assert (alone["ours"]["seconds"], alone["ratio"], alone["holds"]) == (0.25, None, False)
    assert "cannot be run" in alone["peer"]["failure"]
    assert crashed["failure"] == "MemoryError: no room"
    assert "took over 0.1 s" in hung["failure"]
    assert (both["machine"], both["ratio"], both["holds"]) == ("A card", 4, True)
    lines = capsys.readouterr().out.splitlines()[2:]
    assert [line.count("|") for line in lines] == [11] * 6
