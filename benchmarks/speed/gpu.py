"""Times jaxfill on one GPU, beside its peers on the same machine. `make bench-gpu` runs it.

bdc
    A step of 64 x 1,000 in bfloat16, without attention dropout. One peer is the same model in eager
    float32 PyTorch, which stores its attention weights and drops some, as in the paper. The other
    has bfloat16, fused attention without dropout, and `torch.compile`.
bdc_mimic_ecg
    The same for 4 x 30,000. The eager peer goes through the sliding window in blocks. The compiled
    one uses `flex_attention`, or fused attention over blocks if that fails. Unlike our config,
    neither recomputes its activations.
m_cnnae
    A step of twelve participants with 64 to 126 channels, beside a loop over them in eager PyTorch.
    A second peer loops only over their own layers.
input_eeg, input_ecg
    The share of a step that the host waits for input, in steps 100 to 600 of `launch/train.sh`:
    for `m_cnnae` on all of eegmmidb/, and for `bdc` on all of ptbxl/.
optspace
    `optspace_denoise` for each of 10,000 blocks of 128 x 120, from the host's memory and back.
    Gemelli gets 40 of them at rank 8, and 10 at rank 20.
repair_short, repair_long
    All of `jaxfill repair` on two minutes and on ten hours of EDF, in turns with the same command
    under `JAX_PLATFORMS=cpu`.

The steps need no data, and OptSpace and the repairs need run 3 of the first two people. Each side
runs in a process of its own. A PyTorch peer gets our weights, and must give our output in float32.
A step's time is the median of five bursts of ten steps, and its memory is the GPU's. A row that
fails says why, the others go on, and the script exits with 1.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import jax
import repair_rows
import table
import training_rows
from measure import Bench, Failure

ROWS = {
    "bdc": training_rows.fast_bdc,
    "bdc_mimic_ecg": training_rows.fast_bdc_mimic_ecg,
    "m_cnnae": training_rows.against_a_loop,
    "input_eeg": training_rows.waiting_for_eeg,
    "input_ecg": training_rows.waiting_for_ecg,
    "optspace": repair_rows.many_blocks,
    "repair_short": repair_rows.two_minutes_on_both,
    "repair_long": repair_rows.ten_hours_on_both,
}


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)} (all)")
    add("--data", default=os.getenv("JAXFILL_DATA", ""), help="holds eegmmidb/ and ptbxl/")
    add("--peers", default=sys.executable, help="the Python with torch and gemelli (this one)")
    add("--out", type=Path, help="a file that gains a line of JSON for each row")
    add("--rehearse", action="store_true", help="at a small size on the CPU, to try the command")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="changes our configs")
    add("--seconds", type=float, default=300, help="after which a process is ended (300)")
    options = parser.parse_intermixed_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"There is no row {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    if options.out and not options.out.parent.is_dir():
        parser.error(f"There is no folder {options.out.parent} for --out. Create it first.")
    return options


def main(options: argparse.Namespace) -> int:
    # JAX takes most of a card's memory, so this process stays off it. The peers use one card.
    jax.config.update("jax_platforms", "cpu")
    os.environ["CUDA_VISIBLE_DEVICES"] = os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    if options.rehearse:
        os.environ.update(JAX_PLATFORMS="cpu", JAXFILL_REHEARSE="gpu", CUDA_VISIBLE_DEVICES="")
    with tempfile.TemporaryDirectory() as scratch:
        places = Path(options.data).resolve(), Path(scratch), options.peers
        bench = Bench(*places, options.rehearse, tuple(options.set), options.seconds)
        try:
            device = bench.ours("device").facts
        except Failure as failure:
            sys.exit(f"jaxfill does not start here: {failure}")
        if device["platform"] != "gpu" and not options.rehearse:
            sys.exit("JAX finds no GPU. Install jaxfill's `cuda` extra, or try --rehearse.")
        warning = " A rehearsal at a small size: its times say nothing." * options.rehearse
        about = device["about"] + "".join(f" {each}." for each in options.set) + warning
        rows = {name: ROWS[name] for name in options.rows or ROWS}
        return 0 if table.run(bench, rows, about, options.out) else 1


if __name__ == "__main__":
    sys.exit(main(parsed()))
