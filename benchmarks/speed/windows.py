"""Times a fitted model on two-second windows, as a brain-computer interface would call it.

python benchmarks/speed/windows.py DATA_FOLDER
"""

import sys
import time
from pathlib import Path

import numpy as np

import jaxfill

_SECONDS = 2
_WINDOWS = 50


def main(data: str) -> None:
    first, later = (Path(data, f"eegmmidb/S002/S002R{run}.edf") for run in ("03", "11"))
    model, recording = jaxfill.fit(first), jaxfill.read(later)
    truth, size = recording.get_data(), round(_SECONDS * recording.sfreq)
    rng = np.random.default_rng(0)
    print("| Lost in each window | Median | 95th percentile | Error over variance |")
    print("|---|---|---|---|")
    for name, count, lost in [
        ("One channel", 1, slice(None)),
        ("Eight channels", 8, slice(None)),
        ("Eight channels, for 0.5 s", 8, slice(size // 2, 3 * size // 4)),
        ("All channels, for 0.1 s", len(truth), slice(size // 2, 11 * size // 20)),
    ]:
        seconds, errors = [], []
        for start in range(0, (_WINDOWS + 1) * size, size):
            whole, rows = truth[:, start : start + size], rng.permutation(len(truth))[:count]
            window = whole.copy()
            window[rows, lost] = np.nan
            began = time.perf_counter()
            filled = jaxfill.repair(window, method=model, max_gap=np.inf).data
            seconds.append(time.perf_counter() - began)
            errors.append(np.mean((filled - whole)[rows, lost] ** 2 / truth[rows].var(1)[:, None]))
        median, slow = 1e3 * np.percentile(seconds[1:], [50, 95])  # the first call imports
        print(f"| {name} | {median:.0f} ms | {slow:.0f} ms | {np.mean(errors):.2f} |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
