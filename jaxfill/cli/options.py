"""What the commands that open a recording have in common."""

from pathlib import Path
from typing import Any

from absl import flags

from jaxfill.core import paths, threads
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.labels import KINDS


def define_reading(values: flags.FlagValues, detect: str | None) -> None:
    default = detect or "obvious, or marked with --marks"
    flags.DEFINE_string(
        "detect",
        detect,
        "marked takes only the file's own marks and --bads; obvious adds flat, held and railed "
        "stretches; artifacts adds glitches, motion, muscle, bad channels and lead-off; "
        f"optspace adds that paper's thresholds instead. The default is {default}.",
        values,
    )
    flags.DEFINE_list(
        "kind",
        None,
        "eeg, ieeg, ecg, ppg or abp; one kind for each channel; or kinds by name, as in "
        "X1=ecg,X2=misc.",
        values,
    )
    flags.DEFINE_float(
        "sfreq", None, "The rate in Hz, for an array or a table without one.", flag_values=values
    )
    flags.DEFINE_string(
        "stream", None, "The name, type or number of the stream to read from XDF.", values
    )
    flags.DEFINE_integer(
        "jobs", None, "Cores to use: two by default, and -1 for all.", flag_values=values
    )
    flags.DEFINE_boolean("json", False, "Print the summary as JSON.", values)


def with_stream(path: Path | str, values: flags.FlagValues) -> Any:
    """The file, opened here if a stream of it was chosen."""
    from jaxfill import io

    return io.read(path, values.sfreq, stream=values.stream) if values.stream else path


def define_channels(values: flags.FlagValues) -> None:
    flags.DEFINE_multi_string(
        "bads",
        [],
        "Channels that are lost altogether, as in Cz,C3. In a bipolar montage, an electrode stands "
        "for each of its derivations.",
        values,
    )
    flags.DEFINE_string("positions", None, "A montage's name, or a file of positions.", values)


def define_keep(values: flags.FlagValues) -> None:
    flags.DEFINE_multi_string(
        "keep", [], "Channels that are never changed, whatever is found, as in Fp1,Fp2.", values
    )


def define_fitting(values: flags.FlagValues) -> None:
    define_channels(values)
    flags.DEFINE_string(
        "method",
        "auto",
        "auto (default), gaussian, beats, optspace, spline, neighbours, regression, linear, mean, "
        "zero, fft, knn, factorization, or the folder of a fitted or an exported model.",
        values,
    )
    flags.DEFINE_string(
        "participant",
        None,
        "Whose layers of an exported M-CNNAE to use. By default, those that fit best.",
        values,
    )
    flags.DEFINE_string(
        "recipe",
        None,
        "The config file of your own exported model, to run it by that Python. By default the "
        "export's program runs.",
        values,
    )
    flags.DEFINE_multi_string(
        "history", [], "An earlier recording of the same sensors; may repeat.", values
    )
    flags.DEFINE_multi_string(
        "cohort",
        [],
        "Other people to learn from: a recording, a folder of them, or a fitted model; may repeat.",
        values,
    )
    flags.DEFINE_integer("seed", 0, "For the self-check and for draws.", flag_values=values)


def fitting_settings(values: flags.FlagValues) -> dict[str, Any]:
    """The flags that decide what a fit learns, as plain data."""
    plain = ("sfreq", "positions", "history", "method", "participant", "detect", "seed")
    bads = names(values.bads)
    return {name: values[name].value for name in plain} | {"kind": kind(values), "bads": bads}


def names(lists: list[str]) -> list[str]:
    """Of a flag that may repeat, and holds names between commas."""
    return [name.strip() for text in lists for name in text.split(",") if name.strip()]


def for_python(values: flags.FlagValues, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as arguments of `jaxfill.fit` or `jaxfill.repair`."""
    threads.count(values.jobs)  # refuses a wrong number before any work
    arguments = settings | {"n_jobs": values.jobs}
    participant, recipe = arguments.pop("participant"), None
    if values.recipe:
        from jaxfill.configs import loading

        recipe = loading.recipe(values.recipe)
    if participant or recipe:
        from jaxfill.engine.fit.storage import load

        arguments["method"] = load(values.method, participant, recipe=recipe)
    return arguments


def kind(values: flags.FlagValues) -> str | list[str] | dict[str, str] | None:
    kinds: list[str] | None = values.kind
    if not kinds or not any("=" in each for each in kinds):
        return kinds[0] if kinds and len(kinds) == 1 else kinds
    by_name: dict[str, str] = {}
    for each in kinds:
        name, _, stated = (part.strip() for part in each.rpartition("="))
        if not name:
            raise InputError(
                f"--kind has {each!r} among kinds by name. Write each as NAME=kind, as in "
                "X1=ecg,X2=misc."
            )
        require_choice("kind", stated, KINDS)
        if by_name.setdefault(name, stated) != stated:
            raise InputError(f"--kind gives {name} two kinds. Keep one.")
    return by_name


def one_input(command: str, arguments: list[str]) -> Path:
    if len(arguments) != 1:
        given = f"{len(arguments)}: {listing(arguments)}" if arguments else "none"
        raise InputError(
            f"{command} takes one input file, but got {given}. Write lists without spaces, as in "
            "--bads Cz,C3."
        )
    return paths.local(arguments[0])
