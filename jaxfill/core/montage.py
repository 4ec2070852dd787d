"""Names within a montage: the channels that an electrode feeds, and the label of a new channel."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from jaxfill.core import labels
from jaxfill.core.errors import InputError, listing

_PLAIN_STYLE = 2 / 3  # of the labels must share a style for it to be the file's own
_CASES: tuple[Callable[[str], str], ...] = (str, str.upper, str.capitalize, str.lower)


def channels_of(wanted: str, names: list[str]) -> list[int]:
    """The channel with this label, or for an electrode also every derivation that has it."""
    own = labels.matches(wanted, names)
    if labels.derivation(wanted) and own:
        return own  # a derivation may be stored twice
    is_electrode = not labels.sides(wanted) and spelling(wanted) == wanted.strip()
    fed = _derivations_with(wanted, names) if is_electrode else []
    if fed:
        return sorted({*own, *fed})
    if not own and (pairs := [pair for pair in map(labels.sides, names) if pair]):
        electrodes = dict.fromkeys(spelling(side) for pair in pairs for side in pair)
        if any(map(labels.derivation, names)):
            raise InputError(
                f"No channel or electrode is named {wanted!r}. The channels are {listing(names)}, "
                f"and their electrodes {listing(electrodes, 24)}."
            )
    return [labels.find_one(wanted, names)]


def _derivations_with(electrode: str, names: list[str]) -> list[int]:
    pairs = {at: pair for at, name in enumerate(names) if (pair := labels.sides(name))}
    # The spelling comes first, because a shaft may have both a `T3` and a `T7`.
    for key in (lambda text: spelling(text).lower(), labels.electrode):
        if found := [at for at, pair in pairs.items() if key(electrode) in map(key, pair)]:
            return found
    return []


def common_cathode(names: Sequence[str]) -> str | None:
    """`Cz` for a montage of `C3-Cz`, `P3-Cz` and the like. Other kinds of signal do not count."""
    pairs = [labels.sides(name) for name in names if labels.derivation(name)]
    cathodes = {spelling(pair[1]) for pair in pairs if pair}
    is_whole = len(pairs) > 1 and all(map(labels.derivation, filter(labels.is_scalp, names)))
    return cathodes.pop() if is_whole and len(cathodes) == 1 else None


def spelling(label: str) -> str:
    """The electrode's name as the label has it: `FP1` for `EEG FP1-REF`."""
    bare = labels.bare(label)
    at = label.lower().find(bare)
    return label[at : at + len(bare)] if bare and at >= 0 else label


def styled(electrodes: Sequence[str], names: Sequence[str], usual: Callable[[str], str]) -> str:
    """The label of an electrode or a derivation, in the style that most of `names` have.

    `usual` gives the standard spelling of an electrode's name.
    """
    frames: Counter[tuple[str, ...]] = Counter()
    spelt: list[str] = []
    for name in names:
        parts = [
            spelling(side) for side in (labels.derivation(name) and labels.sides(name)) or [name]
        ]
        pattern = "(.*?)" + "(.*?)".join(map(re.escape, parts)) + r"(.*?)\.*"
        if len(parts) == len(electrodes) and (found := re.fullmatch(pattern, name)):
            frames[found.groups()] += 1
            spelt += parts
    frame, count = (*frames.most_common(1), ((), 0))[0]
    if not count or count < _PLAIN_STYLE * frames.total():
        return "-".join(map(usual, electrodes))
    case = max(_CASES, key=lambda case: sum(case(usual(name)) == name for name in spelt))
    pieces = zip((case(usual(name)) for name in electrodes), frame[1:], strict=True)
    label = frame[0] + "".join(name + after for name, after in pieces)
    # BCI2000 pads its labels with dots.
    widths = {len(name) for name in names if name.endswith(".")}
    return label.ljust(widths.pop(), ".") if len(widths) == 1 else label
