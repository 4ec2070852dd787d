import json
import subprocess
import sys
from pathlib import Path


def test_a_damaged_file_gives_a_result_or_an_input_error(tmp_path):
    command = [sys.executable, Path(__file__).parents[1] / "fuzz.py", tmp_path, "20"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    counts = json.loads(done.stdout)
    assert min(counts["read"], counts["refused"]) > 50
