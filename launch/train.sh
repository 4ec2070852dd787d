#!/usr/bin/env bash
# Usage: launch/train.sh CONFIG WORKDIR [--config.KEY=VALUE ...]
#
# Trains on every device of this machine, and exits as the trainer does. A run that stalls (124) or
# cannot reach its bucket (75) is restarted:
#   MAX_RESTARTS=5            at most this often
#   RETRY_SECONDS=60          after this pause, if the bucket was the cause
# It looks for other processes only when told to:
#   JAXFILL_PROCESSES=N       start N processes here, joined over loopback
#   JAXFILL_CLUSTER=slurm     this is one task of a Slurm step; see train.sbatch
#   JAXFILL_CLUSTER=tpu       this is one worker of a TPU pod; see tpu_pod.sh
#   JAXFILL_CLUSTER=mpi       this is one rank under Open MPI's mpirun
#   JAXFILL_COORDINATOR=HOST:PORT, JAXFILL_PROCESS_COUNT and JAXFILL_PROCESS_ID join hosts by hand.
# Processes on several hosts must restart together, so in the last four cases it restarts nothing.
# JAXFILL_PYTHON names the interpreter. The default is the project's .venv, or else python3.
set -euo pipefail

refuse() {
  echo "train.sh: $1" >&2
  exit 2
}

if [[ ${1:-} == -h || ${1:-} == --help ]]; then
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
  exit 0
fi
[[ $# -ge 2 && $1 != -* && $2 != -* ]] || refuse "usage: launch/train.sh CONFIG WORKDIR [flags]"

python=${JAXFILL_PYTHON:-$(cd "$(dirname "$0")/.." && pwd)/.venv/bin/python}
[[ -n ${JAXFILL_PYTHON:-} || -x $python ]] || python=python3
# -P, since a checkout's own folder jaxfill/ lacks the configs and would hide the installed one.
train=("$python" -P -m jaxfill train --config "$1" --workdir "$2" "${@:3}")

processes=${JAXFILL_PROCESSES:-1}
[[ $processes =~ ^[1-9][0-9]*$ ]] || refuse "JAXFILL_PROCESSES must be 1 or more, not '$processes'"
if [[ ${JAXFILL_CLUSTER:-}${JAXFILL_COORDINATOR:-} ]]; then
  ((processes == 1)) || refuse "JAXFILL_PROCESSES goes with no cluster and no coordinator"
  exec "${train[@]}"
fi
: "${MAX_RESTARTS:=5}" "${RETRY_SECONDS:=60}"
for name in MAX_RESTARTS RETRY_SECONDS; do
  [[ ${!name} =~ ^(0|[1-9][0-9]*)$ ]] || refuse "$name must be a whole number, not '${!name}'"
done
# SIGKILL cannot be passed on, so Linux is asked to end the trainer with this shell.
! setpriv --pdeathsig KILL true 2>/dev/null || train=(setpriv --pdeathsig KILL "${train[@]}")

pids=() stopping=0
stop() {
  stopping=1
  kill -TERM ${pids[@]+"${pids[@]}"} 2>/dev/null || true
}
# Under nohup, SIGHUP stays ignored here and in the processes: bash does not trap such a signal.
trap stop TERM INT HUP PIPE

start() {
  if ((processes > 1)); then
    port=$("$python" -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
    export JAXFILL_COORDINATOR=127.0.0.1:$port JAXFILL_PROCESS_COUNT=$processes
  fi
  for ((id = 0; id < processes; id++)); do
    JAXFILL_PROCESS_ID=$id "${train[@]}" <&0 &
    pids+=($!)
  done
  ((!stopping)) || stop # the signal came before the last process had started
}

# Polling, because macOS's bash has no `wait -n`. Once one process has failed, the others get a
# while to end too; beyond that they would wait for it for ever.
await() {
  local codes=' ' grace=150 running pid code
  status=0
  while ((${#pids[@]})); do
    sleep 0.2 || true
    running=()
    for pid in "${pids[@]}"; do
      if kill -0 "$pid" 2>/dev/null; then
        running+=("$pid")
      else
        wait "$pid" && code=0 || code=$?
        codes+="$code "
        ((status)) || status=$code
      fi
    done
    pids=(${running[@]+"${running[@]}"})
    if ((status && ${#pids[@]} && --grace < 0)); then
      kill -KILL "${pids[@]}" 2>/dev/null || true
    fi
  done
  # These name a cause, the last most surely. Peers that crash or are killed only follow from it.
  for code in 2 1 75 124; do
    [[ $codes != *" $code "* ]] || status=$code
  done
}

say() { echo "train.sh: $1" >&2 || true; }

for ((restart = 1; ; restart++)); do
  start
  await
  case $status in
    124) cause="The run stalled." pause=0 ;;
    75) cause="The bucket could not be reached." pause=$RETRY_SECONDS ;;
    *) break ;;
  esac
  ((!stopping)) || break
  ((restart <= MAX_RESTARTS)) || { say "$cause Giving up after $MAX_RESTARTS restarts." && break; }
  say "$cause Restart $restart of $MAX_RESTARTS."
  while ((!stopping && pause-- > 0)); do sleep 1 || true; done
  ((!stopping)) || break
done
exit "$status"
