import json
import subprocess
import sys
from pathlib import Path

import fuzz
import pytest

import jaxfill
from jaxfill.io import guards

# The fuzzer limits its own memory, so it runs in a process of its own: first on the code as it is,
# and then with a bug.
TWO_RUNS = """
import sys
from pathlib import Path
import fuzz
from jaxfill.io.bids import tsv
fuzz.mne.set_log_level("error")
targets = sorted(fuzz.targets(folder := Path(sys.argv[1])))
fuzz.targets = lambda _: targets
fuzz.main(folder, 20)
tsv.plain = lambda cell: cell[len(cell)]
sys.exit(fuzz.main(folder, 4, 0, "sub-"))
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    command = [sys.executable, "-c", TWO_RUNS, tmp_path_factory.mktemp("fuzz")]
    return subprocess.run(command, capture_output=True, text=True, cwd=Path(fuzz.__file__).parent)


def test_a_damaged_file_gives_a_result_or_an_input_error(done):
    assert done.stdout, done.stderr
    counts = json.loads(done.stdout.splitlines()[0])
    assert not counts["failed"], done.stderr
    assert min(counts["read"], counts["refused"]) > 50


def test_a_bug_in_a_parser_of_ours_fails_the_fuzzer(done):
    assert done.returncode == 1
    assert json.loads(done.stdout.splitlines()[1])["failed"] > 0
    assert "IndexError" in done.stderr


@pytest.mark.parametrize(
    ("parse", "is_ours"), [(lambda: guards.check_size(None, 1, 1), True), (json.loads, False)]
)
def test_a_bug_of_ours_cannot_hide_among_a_library_s_errors(parse, is_ours):
    with (
        pytest.raises(jaxfill.InputError) as caught,
        guards.reading(Path("a"), "JSON"),
        guards.library("json"),
    ):
        parse()
    assert fuzz.is_a_bug_in_disguise(caught.value) == is_ours
