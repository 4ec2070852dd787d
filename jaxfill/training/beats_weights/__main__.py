"""python -m jaxfill.training.beats_weights PTBXL_FOLDER BIDMC_FOLDER WORK_FOLDER OUT_FOLDER

The work folder keeps the examples, so that a second run resumes.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxfill.core import paths
from jaxfill.core.runtime import reuse_freed_memory
from jaxfill.methods.beats import corrector, lead_prior
from jaxfill.numerics.signals import Signal
from jaxfill.training.beats_weights import examples, fitting, sources

SHARD_SIZE = 50  # examples
SHARDS = {"ppg": {"train": 64, "validation": 3}, "ecg": {"train": 56, "validation": 4}}
TRAINING_STEPS = {"ppg": 16000, "ecg": 5000}
_SPACING = 64  # steps of zeros between two examples


def lead_covariances(records: Sequence[Signal]) -> Float[np.ndarray, "record band 8 8"]:
    """The covariances of each record's eight independent leads, scaled to a trace of one."""
    found = []
    for record in records:
        signal = record[list(lead_prior.INDEPENDENT)]
        if np.isfinite(signal).all() and signal.std(axis=1).all():
            split = lead_prior.bands(signal, sources.PTBXL_SFREQ)
            each = split @ split.swapaxes(1, 2)
            found.append(each / np.trace(each, axis1=1, axis2=2)[:, None, None])
    return np.array(found, np.float32)


def prepared(
    kind: str, split: str, records: Sequence[Sequence[Signal]], work: Path
) -> fitting.Examples:
    """The examples of one split. Shards that are not in `work` yet are made there."""
    files = [work / f"{kind}_{split}_{shard}.npy" for shard in range(SHARDS[kind][split])]
    for shard, path in enumerate(files):
        if not path.exists():
            rng = np.random.default_rng([shard, kind == "ecg", split == "train"])
            made = [examples.example(kind, records[0], records[1], rng) for _ in range(SHARD_SIZE)]
            spaced = [np.pad(x, ((0, _SPACING), (0, 0))) for x in made if x is not None]
            np.save(work / "partial.npy", np.concatenate(spaced))
            (work / "partial.npy").replace(path)
            print(f"{kind} {split}: shard {shard + 1} of {len(files)}", file=sys.stderr)
    return np.concatenate([np.load(path) for path in files])


def main(ptbxl: Path, bidmc: Path, work: Path, out: Path) -> None:
    for folder in (work, out):
        folder.mkdir(parents=True, exist_ok=True)
    records = {
        split: (sources.ptbxl(ptbxl, split), sources.bidmc(bidmc, split))
        for split in ("train", "validation")
    }
    np.save(out / lead_prior.FILE, lead_covariances(records["train"][0]))
    for kind, steps in TRAINING_STEPS.items():
        train, validation = (prepared(kind, split, own, work) for split, own in records.items())
        for seed, name in enumerate(corrector.NETWORKS[kind]):
            for step, weights, error in fitting.fit(train, validation, steps, seed):
                print(f"{name} step {step}: validation error {error:.3f} of the plain blend's")
                halves = {key: np.float16(array) for key, array in weights.items()}
                np.savez(out / f"{name}.npz", allow_pickle=False, **halves)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    reuse_freed_memory()
    main(*map(paths.local, sys.argv[1:]))
