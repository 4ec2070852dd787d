"""No heart signal is made up for the time before its sensor was connected, or long after."""

from collections.abc import Sequence

import numpy as np

from jaxfill.core import spans
from jaxfill.engine.fill.account import Account
from jaxfill.engine.plan import Plan
from jaxfill.engine.read.group import Group
from jaxfill.methods.trust import PACKET_SECONDS

_REASON = "its sensor was not connected then; min_confidence=0 fills it all the same"


def withhold(group: Group, plan: Plan, accounts: Sequence[Account]) -> None:
    """`accounts` are those of all channels. An ECG lead beside a recorded one is connected."""
    if not (plan.method.rates_beats and plan.min_confidence):
        return
    for pick, own in zip(group.picks, group.gaps, strict=True):
        gaps = group.dark if group.sensors.kind == "ecg" else own
        seconds = spans.lengths(gaps) / group.sensors.sfreq
        is_before = (gaps[:, 0] == 0) & (seconds > PACKET_SECONDS)
        is_after = (gaps[:, 1] == group.length) & (seconds > plan.max_gap)
        if np.any(is_before | is_after):
            accounts[pick].withhold(_REASON, gaps[is_before | is_after])
