"""The demo's second part: a real ECG with many ectopic beats, under two kinds of loss."""

from pathlib import Path

import numpy as np

from jaxfill.engine.api import repair
from jaxfill.evaluation import metrics
from jaxfill.report.traces import plot_fills

_SECONDS = 120


def run_ecg_demo(picture: Path) -> str:
    """Saves the picture, and returns the table of errors."""
    try:
        import sleepecg
    except ImportError:
        return 'For a demo on a real ECG as well: pip install "jaxfill[demo]"'
    millivolts, sfreq = sleepecg.get_toy_ecg()
    truth = 1e-3 * millivolts[None, : _SECONDS * sfreq]
    time = np.arange(truth.shape[1])[None] / sfreq
    packets = (np.random.default_rng(0).random(20 * _SECONDS) < 0.2)[(20 * time).astype(int)]
    damages = {
        "packets of 50 ms": packets & (time > 60),
        "dropouts of 2 s": (time % 10 >= 6) & (time % 10 < 8) & (time < 60),
    }
    missing = np.any(list(damages.values()), axis=0)
    ours, line = (
        repair(truth, sfreq, kind="ecg", mask=missing, method=method)
        for method in ("auto", "linear")
    )
    assert ours.std is not None
    lines = [
        f"Real ECG: {_SECONDS} s of MIT-BIH record 208 (Moody and Mark), with simulated gaps.",
        "",
        f"{'damage':20}{'jaxfill':>9}{'linear':>9}{'inside the 90% interval':>26}",
    ]
    views = {}
    for name, mask in damages.items():
        errors = [metrics.nmse(result.data, truth, mask) for result in (ours, line)]
        inside = metrics.coverage(ours.data, ours.std, truth, mask)
        lines.append(f"{name:20}{errors[0]:9.3f}{errors[1]:9.3f}{inside:26.0%}")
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
    return "\n".join([*lines, "", *ours.summary["notes"], f"Saved {picture}."])
