#!/usr/bin/env bash
# From the project's folder: sbatch launch/train.sbatch CONFIG WORKDIR [--config.KEY=VALUE ...]
#
# JAX gives each task the GPU of its local rank, so there are as many tasks as GPUs. WORKDIR and the
# data set must be in a bucket, or on a file system that all nodes share. Two minutes before the
# time limit, and on a preemption, the tasks get SIGTERM and save. The job then requeues itself, up
# to MAX_INTERRUPTIONS times (100). It also does, up to MAX_RESTARTS times (5), if it has stalled or
# cannot reach its bucket. A job that was cancelled, has finished, diverged or crashed does not.
#SBATCH --job-name=jaxfill
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
shopt -s extglob

: "${MAX_INTERRUPTIONS:=100}" "${MAX_RESTARTS:=5}"
for name in MAX_INTERRUPTIONS MAX_RESTARTS; do
  [[ ${!name} =~ ^(0|[1-9][0-9]*)$ ]] && continue
  echo "train.sbatch: $name must be a whole number, not '${!name}'" >&2
  exit 2
done
restarts=${SLURM_RESTART_COUNT:-0} job='' settled=0 signalled=0
# Slurm counts all requeues alike, so those after a failure are counted in this file.
failures=$SLURM_SUBMIT_DIR/slurm-$SLURM_JOB_ID.restarts
((restarts)) || rm -f "$failures"

# A busy controller drops requests.
patiently() { "$@" || { sleep 1 && "$@"; } || { sleep 3 && "$@"; }; }
read_job() { job=$(SLURM_TIME_FORMAT=%s patiently scontrol --oneliner show job "$SLURM_JOB_ID"); }
field() { [[ " $job" =~ \ $1=([^ ]*) ]] && echo "${BASH_REMATCH[1]}"; }

# The signals of scancel, a preemption and the time limit are the same, so Slurm's record decides.
was_interrupted() {
  local preempted end
  preempted=$(field PreemptTime) end=$(field EndTime)
  [[ $(field JobState) != CANCELLED ]] || return 1
  [[ $(field JobState) != @(PREEMPTED|TIMEOUT) && $(field Reason) != TimeLimit ]] || return 0
  [[ $preempted != +([0-9]) ]] || ((preempted < $(field StartTime))) || return 0
  # The warning of the time limit, with room for an earlier one from `sbatch --signal`.
  [[ $(field JobState) == RUNNING && $end == +([0-9]) ]] && ((!signalled && end - $(date +%s) < 900))
}

requeue() { # EARLIER LIMIT
  if (($1 >= $2)); then
    echo "The job has been requeued $1 times, and is not again. Submit it to resume."
    return
  fi
  echo "Requeueing the job."
  trap '' TERM # Slurm answers with that signal
  patiently scontrol requeue "$SLURM_JOB_ID" || echo "Slurm refused. Submit the job to resume."
}

requeue_after_failure() { # CAUSE
  local earlier=$restarts # if the file cannot be written
  echo "$1"
  ! echo "$1" >>"$failures" || earlier=$(($(wc -l <"$failures") - 1))
  requeue "$earlier" "$MAX_RESTARTS"
}

requeue_if_interrupted() {
  ((!settled)) || return 0
  if (($(field Restarts) > restarts)); then
    echo "Slurm has requeued the job."
  elif ! was_interrupted; then
    return 0
  else
    requeue "$restarts" "$MAX_INTERRUPTIONS"
  fi
  settled=1
}

# This shell must outlive the save, or Slurm kills the tasks. Nor may srun be sent the signal: it
# answers with SIGKILL.
# shellcheck disable=SC2317,SC2329
on_sigterm() {
  signalled=1
  read_job || return 0
  if [[ $(field JobState) == RUNNING ]]; then
    scancel --signal=TERM "$SLURM_JOB_ID" || true # `scancel --batch` reached this shell alone
  else
    requeue_if_interrupted # now, since SIGKILL may come before the tasks have ended
  fi
}
trap on_sigterm TERM

# srun exits with its tasks' highest code, and a peer that aborts (134) or is killed (137) would
# hide a stall. So a task adds 100 to the two codes that ask for a restart, unless told to stop.
# shellcheck disable=SC2317,SC2329
task() {
  local raise=100 code
  trap 'raise=0; kill -TERM $! 2>/dev/null' TERM INT HUP
  "$@" &
  ((raise)) || kill -TERM $!
  while kill -0 $! 2>/dev/null; do wait $!; done
  wait $!
  code=$?
  exit $((code == 124 || code == 75 ? code + raise : code))
}

export JAXFILL_CLUSTER=slurm PYTHONUNBUFFERED=1
# The first task to exit must not end another's save. One whose peers are gone would wait for ever.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=120 \
  bash -c "$(declare -f task); task \"\$@\"" task "$SLURM_SUBMIT_DIR/launch/train.sh" "$@" &
step=$!
while kill -0 "$step" 2>/dev/null; do wait "$step" || true; done
wait "$step" && status=0 || status=$?

cause=
case $status in
  224) status=124 cause="The run stalled." ;;
  175) status=75 cause="The bucket could not be reached." ;;
esac
if [[ $cause ]] && ((!signalled)); then
  requeue_after_failure "$cause"
elif [[ $status == @(75|124|137|143) ]] && read_job; then
  requeue_if_interrupted
fi
exit "$status"
