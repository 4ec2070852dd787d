"""Training for the benchmarks, through the commands that a user would type."""

import subprocess
import sys
from pathlib import Path


def command(*arguments: object) -> None:
    subprocess.run([sys.executable, "-P", "-m", "jaxfill", *map(str, arguments)], check=True)


def trained(out: Path, config: str, name: str, *flags: str, checkpoint: str = "best") -> Path:
    """The export of a run on the data set in `out`."""
    model, workdir, data = out / "models" / name, out / "runs" / name, out / "data"
    if not model.exists():
        command(
            "train", "--config", config, "--workdir", workdir, f"--config.data.path={data}", *flags
        )
        command("export", "--workdir", workdir, "--out", model, "--checkpoint", checkpoint)
    return model
