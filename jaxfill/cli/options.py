"""What the commands that open a recording have in common."""

from pathlib import Path

from absl import flags

from jaxfill.core.errors import InputError, listing


def define_reading(values: flags.FlagValues, detect: str) -> None:
    flags.DEFINE_string(
        "detect",
        detect,
        "marked takes only the file's own marks and --bads; obvious adds flat, held and railed "
        "stretches; artifacts adds pops, loose and bridged electrodes, lead-off and motion; "
        f"optspace adds that paper's thresholds instead. The default is {detect}.",
        values,
    )
    flags.DEFINE_list("kind", None, "eeg, ieeg, ecg or ppg, or one kind for each channel.", values)
    flags.DEFINE_float(
        "sfreq", None, "The rate in Hz, for an array or a table without one.", flag_values=values
    )
    flags.DEFINE_boolean("json", False, "Print the summary as JSON.", values)


def kind(values: flags.FlagValues) -> str | list[str] | None:
    kinds: list[str] | None = values.kind
    return kinds[0] if kinds and len(kinds) == 1 else kinds


def one_input(command: str, arguments: list[str]) -> Path:
    if len(arguments) != 1:
        given = f"{len(arguments)}: {listing(arguments)}" if arguments else "none"
        raise InputError(
            f"{command} takes one input file, but got {given}. Write lists without spaces, as in "
            "--bads Cz,C3."
        )
    return Path(arguments[0]).expanduser()
