"""The demo's second part: a real ECG with many ectopic beats, under two kinds of loss."""

from functools import partial
from pathlib import Path

import numpy as np

from jaxfill.engine.api import repair
from jaxfill.evaluation import metrics
from jaxfill.report.traces import plot_fills

_SECONDS = 300
_ESTIMATES = """\
The picture shows `mode`, the default, which restores beats at full height. One that is a little
early or late then counts twice in a squared error. `estimate="mean"` has the least error."""


def run_ecg_demo(picture: Path) -> str:
    """Saves the picture, and returns the table of errors."""
    try:
        import sleepecg
    except ImportError:
        return "For a demo on a real ECG as well, run in jaxfill's folder: pip install '.[demo]'"
    millivolts, sfreq = sleepecg.get_toy_ecg()
    truth = 1e-3 * millivolts[None, : _SECONDS * sfreq]
    time = np.arange(truth.shape[1])[None] / sfreq
    packets = (np.random.default_rng(0).random(20 * _SECONDS) < 0.2)[(20 * time).astype(int)]
    damages = {
        "packets of 50 ms": packets & (time > _SECONDS / 2),
        "dropouts of 2 s": (time % 10 >= 6) & (time % 10 < 8) & (time < _SECONDS / 2),
    }
    missing = np.any(list(damages.values()), axis=0)
    repaired = partial(repair, truth, sfreq, ch_names=["MLII"], kind="ecg", mask=missing)
    repaired = partial(repaired, min_confidence=0)  # every gap is scored
    ours, mean, line = repaired(), repaired(estimate="mean"), repaired(method="linear")
    assert ours.std is not None
    lines = [
        f"Real ECG: {_SECONDS} s of MIT-BIH record 208 (Moody and Mark), with simulated gaps.",
        "",
        f"{'damage':20}{'mode':>9}{'mean':>9}{'linear':>9}{'inside the 90% interval':>26}",
    ]
    views = {}
    for name, mask in damages.items():
        errors = (metrics.nmse(result.data, truth, mask) for result in (ours, mean, line))
        inside = metrics.coverage(ours.data, ours.std, truth, mask)
        lines.append(f"{name:20}{''.join(f'{error:9.3f}' for error in errors)}{inside:26.0%}")
        start = int(np.argmax(mask)) - 2 * sfreq
        views[name] = 0, slice(start, start + 6 * sfreq)
    plot_fills(
        picture,
        "A real ECG, damaged and repaired",
        sfreq,
        views,
        truth=truth,
        missing=missing,
        fill=ours.data,
        std=ours.std,
        rivals={"straight line": line.data},
        unit="mV",
    )
    return "\n".join([*lines, "", _ESTIMATES, *ours.summary["notes"], f"Saved {picture}."])
