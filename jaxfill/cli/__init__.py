"""The `jaxfill` command. Each subcommand is a module with `define` and `run`."""

import contextlib
import gc
import importlib
import os
import signal
import sys
import textwrap
import threading
import traceback
from collections.abc import Iterator, Sequence
from types import ModuleType

from absl import flags

from jaxfill.core.errors import InputError, require_choice
from jaxfill.core.version import __version__
from jaxfill.report.printing import say

_COMMANDS = {
    "repair": "fill the gaps of a recording or a study, and say how far to trust the fill",
    "fit": "fit a model to recordings once, for later repairs to apply",
    "inspect": "list what is wrong with a recording or a study, as marks to review",
    "demo": "damage simulated EEG and a real ECG, repair them, and save pictures",
    "prepare": "turn recordings into a data set for training",
    "patterns": "list where a PPG's beats are poor, as gaps to train with",
    "train": "train a model, or resume its training",
    "sweep": "train a grid of configs, one run on each device, and write one table",
    "preflight": "prove that this machine trains the papers' models, and say how fast",
    "export": "write a trained model as a folder that repairs",
    "benchmark": "run a paper's experiment, on our methods and on yours",
}
_TRAINING_STACK = "array_record grain ml_collections requests tensorboardX tensorflow_datasets"
_EXTRAS = dict.fromkeys(_TRAINING_STACK.split(), "train") | {
    "apache_beam": "beam",
    "pywt": "benchmark",
}
_TRAINERS = ("train", "sweep", "preflight")
_HELP = {"-h", "-help", "--help"}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a scheduler sends at a job's time limit."""


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code: 2 for a user's mistake."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        if not arguments or arguments[0] in _HELP:
            print(_overview(), flush=True)
        elif arguments[0] == "--version":
            print(_version())
        else:
            with _tidy_on_sigterm():
                return _dispatch(arguments[0], arguments[1:])
    except InputError as error:
        say(f"jaxfill: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # Its reader, such as `head`, has had enough. Python would fail again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt as interrupt:
        print("jaxfill: interrupted", file=sys.stderr)
        return 143 if isinstance(interrupt, _Terminated) else 130
    except Exception:
        if arguments[0] not in _TRAINERS:
            raise
        # Python's own code for a crash is 1, which tells a launcher that the run diverged.
        traceback.print_exc()
        return os.EX_SOFTWARE
    return 0


@contextlib.contextmanager
def _tidy_on_sigterm() -> Iterator[None]:
    """By default SIGTERM ends a process at once, which would leave its scratch files behind."""

    def terminate(*_: object) -> None:
        raise _Terminated

    with contextlib.ExitStack() as stack:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, terminate))
        yield


def _dispatch(name: str, arguments: list[str]) -> int:
    require_choice("command", name, _COMMANDS)
    # What is imported is no garbage, yet the collector would search it again and again.
    gc.set_threshold(20_000)
    command = importlib.import_module(f"jaxfill.cli.{name}")
    # Flags of its own keep other commands' and absl's out of a command's way.
    values = flags.FlagValues()
    command.define(values)
    if _HELP & set(arguments):
        print(_help(command, values))
        return 0
    try:
        # A config's keys are flags too, but only the command can tell which there are.
        positional = values([name, *arguments], known_only=name in _TRAINERS)[1:]
    except flags.Error as error:
        raise InputError(f"{str(error).rstrip('.')}. See `jaxfill {name} --help`.") from None
    try:
        return command.run(values, positional) or 0
    except ModuleNotFoundError as error:
        extra = _EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        extra = "benchmark" if name == "benchmark" else extra
        raise InputError(
            f"`jaxfill {name}` needs {error.name}. In jaxfill's folder, run: "
            f"pip install '.[{extra}]'"
        ) from None
    except InputError:
        raise
    except PermissionError as error:
        if not error.filename:
            raise
        raise InputError(f"Cannot use {error.filename}: {error.strerror}.") from error
    except Exception as error:
        from jaxfill.io.atomic import lack_of_room

        # Checkpoints, logs and pictures are written by libraries, each with errors of its own.
        if not (cause := lack_of_room(error)):
            raise
        places = [values[flag].value for flag in ("out", "workdir", "data_dir") if flag in values]
        place = getattr(error, "filename", None) or next(iter(places), "the output")
        raise InputError(
            f"Cannot write {place}: {cause}. Make room there, or choose another place."
        ) from error


def _version() -> str:
    import jax

    try:
        first, count = jax.devices()[0], jax.device_count()
        backend = f"on {first.platform}: {count} x {first.device_kind}"
    except RuntimeError as error:
        backend = f"without a backend: {error}"
    return f"jaxfill {__version__}, with JAX {jax.__version__} {backend}"


def _overview() -> str:
    lines = [f"  {name:11}{purpose}" for name, purpose in _COMMANDS.items()]
    return "\n".join(["Usage: jaxfill COMMAND [--help]", "       jaxfill --version", "", *lines])


def _help(command: ModuleType, values: flags.FlagValues) -> str:
    lines = [
        textwrap.fill(
            values[name].help or "", 88, initial_indent=f"  --{name:14}", subsequent_indent=" " * 18
        )
        for name in values
    ]
    return "\n".join([(command.__doc__ or "").strip(), "", *lines])
