#!/usr/bin/env bash
# Keeps one launch of tpu_pod.sh going. It runs off the pod, since a preempted pod cannot replace
# itself. All that it knows is in files beside it, so that another process can take over.
set -uo pipefail # no -e: a call that fails is tried again in the next round

scripts=$(cd "$(dirname "$0")" && pwd)
scratch=$scripts/scratch
cd "$scripts" && mkdir -p "$scratch" || exit
# shellcheck source=/dev/null
source ./settings
# shellcheck source=launch/tpu_gcloud.sh
source ./tpu_gcloud.sh

say() { # unless it has just been said
  [[ $1 != "$(cat doing 2>/dev/null)" ]] || return 0
  echo "$1" >doing
  echo "[$(date '+%Y-%m-%d %H:%M:%S')] $1"
}

finish() {
  say "$2"
  echo "$1 $2" >outcome
  exit "$1"
}

count() { # NAME: adds one to a counter, and prints it
  echo >>"$1"
  echo $(($(wc -l <"$1")))
}

restart() { # COUNTER LIMIT CODE CAUSE
  local number
  number=$(count "$1")
  ((number <= $2)) || finish "$3" "$4 Giving up after $2 restarts."
  say "$4 Restart $number of $2."
  rm -f attempt
}

failed() { restart failures "$MAX_RESTARTS" "$@"; }
interrupted() { restart interruptions "$MAX_INTERRUPTIONS" 143 "$1"; }
unreachable() { say "Waiting for workers that ssh does not reach. $(head -n 1 "$scratch/error")"; }
any_worker() { grep -Eq " ($1)\$" <<<"$states"; }
every_worker() { ! grep -Evq " ($1)\$" <<<"$states"; }

# The pod

create() {
  local request=(tpu-vm create "$TPU_NAME") flags=$TPU_CREATE code=0
  if [[ $QUEUED_RESOURCE ]]; then
    request=(queued-resources create "$QUEUED_RESOURCE" --node-id="$TPU_NAME")
    flags=${flags/--version/--runtime-version}
  fi
  [[ -f refused ]] || say "Creating $TPU_NAME."
  set -f
  # shellcheck disable=SC2086
  gcloud compute tpus "${request[@]}" --zone="$ZONE" --quiet $flags >"$scratch/error" 2>&1 || code=$?
  set +f
  if ((code == 0)); then
    rm -f refused
    touch existed
  elif ((code == 2)) || grep -Eq 'INVALID_ARGUMENT|PERMISSION_DENIED|NOT_FOUND' "$scratch/error"; then
    cat "$scratch/error"
    finish 2 "The pod cannot be created. Check TPU_CREATE."
  else
    [[ -f refused ]] || cat "$scratch/error"
    touch refused
    say "No pod was granted. Asking until one is."
  fi
}

delete() { # KIND NAME [flags]
  say "Deleting $2, to create it again."
  rm -f existed
  touch deleting
  gcloud compute tpus "$1" delete "${@:2}" --zone="$ZONE" --quiet
}

# A pod that someone deleted was meant to go, and to stop costing money.
create_unless_deleted() {
  [[ ! -f existed ]] || finish 143 "Someone deleted the pod, so the run ends."
  rm -f deleting
  create
}

mend_request() { # POD_STATE
  local state initiator
  read -r state initiator <<<"$(describe queued-resources "$QUEUED_RESOURCE" \
    state.state,state.stateInitiator)"
  # The request may lag behind its pod.
  [[ $state != ACTIVE || $1 == ABSENT ]] || state=SUSPENDED initiator=SERVICE
  case $state in
    ABSENT) create_unless_deleted ;;
    SUSPENDED | FAILED)
      if [[ ! -f deleting ]]; then
        [[ $state == SUSPENDED ]] || failed 69 "The queued resource failed."
        [[ $initiator != USER || ! -f existed ]] ||
          finish 143 "Someone deleted the pod, so the run ends."
      fi
      delete queued-resources "$QUEUED_RESOURCE" --force
      ;;
    *) say "Waiting for the queued resource, which is $state." ;;
  esac
}

# The limit keeps a forgotten supervisor from taking a later pod of the same name.
wait_for_owner() {
  [[ -f gone ]] || date +%s >gone
  (($(date +%s) - $(<gone) < 86400)) || finish 69 "The pod has been gone for a day."
  say "The pod is $1. Create it again within a day, and the run resumes; TPU_CREATE would do so."
}

mend_pod() {
  case $1 in
    UNKNOWN) say "gcloud cannot describe the pod. $(head -n 1 "$scratch/error")" ;;
    ABSENT | PREEMPTED | TERMINATED)
      [[ ! -f attempt ]] || interrupted "The pod is $1."
      if [[ -z $TPU_CREATE ]]; then
        wait_for_owner "$1"
      elif [[ $QUEUED_RESOURCE ]]; then
        mend_request "$1"
      elif [[ $1 == ABSENT ]]; then
        create_unless_deleted
      else
        delete tpu-vm "$TPU_NAME"
      fi
      ;;
    *) say "Waiting for the pod, which is $1." ;;
  esac
}

# The workers

# All install before any starts, because JAX waits only five minutes for the last to join.
start_attempt() {
  local attempt
  [[ -f tried ]] || say "Installing on every worker. A run that is there saves first."
  touch tried
  on_workers install "$LAUNCH" "$RUN" "$ARCHIVE" "$STOP_SECONDS" || { unreachable; return; }
  rm -f tried
  printed_lines
  states=$(answers)
  ! any_worker stopped || finish 143 "The run was stopped."
  every_worker installed || { failed 69 "The installation failed."; return; }
  attempt=$(count attempts)
  rm -f lingering seen
  echo "$attempt" >attempt
  # A worker that misses this is found idle, and then all start again.
  on_workers start "$LAUNCH"
  say "Training, in attempt $attempt."
}

survey() {
  local code=0
  on_workers report "$LAUNCH" "$(cat seen 2>/dev/null)" || code=1
  keep_lines seen
  states=$(answers)
  ! any_worker replaced || finish 143 "Another launch has taken the pod."
  return "$code"
}

check_attempt() {
  # Silence alone restarts nothing: the fault may be this machine's, while the pod trains on.
  survey || { unreachable; return; }
  if every_worker 'running|finished' && any_worker running; then
    say "Training, in attempt $(<attempt)."
    any_worker finished && (($(count lingering) > 20)) || return
  fi
  if any_worker running; then
    { on_workers halt "$LAUNCH" "$STOP_SECONDS" && survey; } || { unreachable; return; }
  fi
  if every_worker finished; then
    finish 0 "The run has finished. The pod costs money until you delete it."
  elif any_worker stopped; then
    finish 143 "The run was stopped."
  elif any_worker stalled; then # before the rest, since its peers may end in any way
    failed 124 "The run stalled."
  elif any_worker cut-off; then
    failed 75 "The bucket could not be reached."
  elif any_worker diverged; then
    finish 1 "The run diverged, and would do so again."
  elif any_worker refused; then
    finish 2 "The trainer refused its config or its flags."
  elif any_worker 'interrupted|lost|idle'; then
    interrupted "A worker was interrupted."
  else
    failed 70 "A worker crashed."
  fi
}

while true; do
  pod=$(pod_state)
  if [[ $pod == READY ]]; then
    touch existed
    rm -f gone deleting
    if [[ -f attempt ]]; then check_attempt; else start_attempt; fi
  else
    mend_pod "$pod"
  fi
  sleep "$POLL_SECONDS"
done
