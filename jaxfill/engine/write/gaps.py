"""A row for each gap: what became of it, and how far to trust its fill."""

from collections.abc import Sequence
from typing import Any

from jaxfill.core.recording import Recording
from jaxfill.engine.fill.account import Account
from jaxfill.methods.trust import verdict


def table(recording: Recording, accounts: Sequence[Account]) -> Any:
    import pandas as pd

    rows = []
    for channel, account in zip(recording.channels, accounts, strict=True):
        fills, causes = account.by_cause(account.filled)
        entries = [
            (start, stop, cause, "filled", trust, verdict(trust, has_beats), "")
            for (start, stop), cause, trust, has_beats in zip(
                fills.tolist(), causes, *account.trust_in(fills), strict=True
            )
        ]
        for reason, left in account.left.items():
            where, causes = account.by_cause(left)
            entries += [
                (start, stop, cause, "left", 0.0, "missing", reason)
                for (start, stop), cause in zip(where.tolist(), causes, strict=True)
            ]
        rows += [
            (channel.name, start / channel.sfreq, (stop - start) / channel.sfreq, *rest)
            for start, stop, *rest in entries
        ]
    types = {"channel": str, "onset": float, "duration": float, "cause": str, "outcome": str}
    types |= {"trust": float, "verdict": str, "reason": str}
    frame = pd.DataFrame(rows, columns=list(types)).astype(types)
    frame = frame.sort_values("onset", kind="stable", ignore_index=True)
    if len(recording.layout or ()) == 3:
        frame["epoch"] = (frame.onset * recording.sfreq).round().astype(int) // recording.shape[2]
    return frame
