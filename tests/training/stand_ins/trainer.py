"""The interpreter that `launch/train.sh` starts, with the trainer's signals and exit codes.

It notes its start in $WORLD/starts-RANK, and runs until $WORLD/end-RANK gives a code and last
words. It notes a signal in $WORLD/signalled-RANK. While $WORLD/slow exists, its save does not end.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path

if sys.argv[1] == "-c":
    print(1)  # the free port that train.sh asks for
    sys.exit()

world = Path(os.environ["WORLD"])
rank = os.getenv("SLURM_PROCID") or os.getenv("JAXFILL_PROCESS_ID") or Path.home().name
signalled, signals = world / f"signalled-{rank}", []
for number in (signal.SIGTERM, signal.SIGHUP):
    if signal.getsignal(number) != signal.SIG_IGN:
        signal.signal(number, lambda number, _: (signals.append(number), signalled.touch()))

installed = Path(sys.argv[0]).parents[1] / "jaxfill"
config = Path(sys.argv[6].partition(":")[0])
start = {
    "pid": os.getpid(),
    "arguments": sys.argv[5:],
    "environment": {key: value for key, value in os.environ.items() if key.startswith("JAX")},
    "code": {file.name: file.read_text() for file in installed.glob("*.py")},
    "beside": sorted(str(file.relative_to(config.parent)) for file in config.parent.rglob("*.*"))
    if config.is_file()
    else [],
    "hears_hangup": signal.getsignal(signal.SIGHUP) != signal.SIG_IGN,
}
print(f"Rank {rank} trains.", flush=True)
with (world / f"starts-{rank}").open("a") as file:
    file.write(json.dumps(start) + "\n")

end = world / f"end-{rank}"
while not signals or (world / "slow").exists():
    if end.exists() and (order := end.read_text()):
        end.unlink()
        code, _, words = order.partition(" ")
        print(words)
        sys.exit(int(code))
    time.sleep(0.02)
(world / f"saved-{rank}").touch()
print("Saved.")
sys.exit(143)
