"""A header has no field for a signal's kind, and is read as ASCII. Our comments hold the rest."""

import contextlib
import json
import re
from collections.abc import Sequence
from dataclasses import replace

from jaxfill.core import labels
from jaxfill.core.recording import Channel

_OURS = re.compile(r'jaxfill signal (\d{1,4}): (\w+)( ".*")?')


def of(channels: Sequence[Channel]) -> list[str]:
    return [
        f"jaxfill signal {index}: {channel.kind}"
        + ("" if _is_plain(channel.name) else f" {json.dumps(channel.name)}")
        for index, channel in enumerate(channels)
    ]


def is_ours(comment: str) -> bool:
    return bool(_OURS.fullmatch(comment))


def applied(channels: Sequence[Channel], comments: Sequence[str]) -> tuple[Channel, ...]:
    result = list(channels)
    for found in filter(None, map(_OURS.fullmatch, comments)):
        index, kind = int(found[1]), found[2]
        if index < len(result) and kind in labels.KINDS:
            with contextlib.suppress(ValueError):
                name = json.loads(found[3]) if found[3] else result[index].name
                result[index] = replace(result[index], name=name, kind=kind)
    return tuple(result)


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isprintable() and name == name.strip() != ""
