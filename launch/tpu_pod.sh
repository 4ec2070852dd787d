#!/usr/bin/env bash
# Usage: TPU_NAME=pod ZONE=us-east5-b BUCKET=mine launch/tpu_pod.sh [--detach] CONFIG RUN [flags]
#        TPU_NAME=pod ZONE=us-east5-b launch/tpu_pod.sh status | logs [--follow] | stop | watch
#
# Installs the code as it is now on every worker, and trains in gs://BUCKET/runs/RUN. A supervisor
# on this machine restarts the run when it is interrupted or fails. Neither needs this terminal.
#   status   says what the pod, the supervisor and each worker are doing
#   logs     prints what all workers have printed
#   stop     saves and ends the run, and leaves the pod as it is
#   watch    starts the supervisor again, as after a reboot of this machine
# A launch also reads these. docs/pods.md says more.
#   TPU_CREATE="--accelerator-type=v6e-16 --version=v2-alpha-tpuv6e --spot"
#                             allows the pod to be created, and replaced when it is preempted
#   QUEUED_RESOURCE=NAME      does so through a queued resource
#   TPU_SSH_FLAGS             more flags for gcloud's ssh, such as --internal-ip
#   MAX_RESTARTS=5            restarts after a crash, a stall or an unreachable bucket
#   MAX_INTERRUPTIONS=100     restarts after a preemption or a reboot
#   POLL_SECONDS=30           between two looks at the pod
#   STOP_SECONDS=120          that a worker gets to save, before it is killed
set -euo pipefail

scripts=$(cd "$(dirname "$0")" && pwd)
project=$(dirname "$scripts")
# shellcheck source=launch/tpu_gcloud.sh
source "$scripts/tpu_gcloud.sh"

refuse() {
  echo "tpu_pod.sh: $1" >&2
  exit "${2:-2}"
}

# Sets `launch` to the folder of the pod's latest launch from this machine, or to nothing.
find_launch() {
  [[ ${TPU_NAME:-} =~ ^[a-z0-9-]+$ ]] || refuse "set TPU_NAME to the pod's name"
  [[ ${ZONE:-} =~ ^[a-z0-9-]+$ ]] || refuse "set ZONE to the pod's zone"
  command -v gcloud >/dev/null || refuse "gcloud was not found. Install the Google Cloud CLI."
  # Fixed now, so that a later `gcloud config set` cannot turn the supervisor on another's pod.
  CLOUDSDK_CORE_PROJECT=$(gcloud config get-value project 2>/dev/null) || true
  [[ $CLOUDSDK_CORE_PROJECT ]] || refuse "gcloud has no project. Run: gcloud config set project ID"
  export CLOUDSDK_CORE_PROJECT
  launches=${XDG_STATE_HOME:-$HOME/.local/state}/jaxfill/$CLOUDSDK_CORE_PROJECT/$ZONE/$TPU_NAME
  launch=
  [[ ! -f $launches/latest ]] || launch=$launches/$(<"$launches/latest")
}

load_settings() {
  # shellcheck source=/dev/null
  [[ -z $launch ]] || source "$launch/settings"
}

# The command line is compared, because after a reboot the number may be another process's.
is_supervised() {
  [[ $launch && -f $launch/pid ]] &&
    [[ $(ps -ww -o command= -p "$(<"$launch/pid")") == *"${launch##*/}/tpu_supervisor.sh"* ]]
}

start_supervisor() {
  set -m # a process group of its own, which Ctrl-C does not reach; macOS has no setsid
  nohup bash "$launch/tpu_supervisor.sh" </dev/null >>"$launch/log" 2>&1 &
  echo $! >"$launch/pid"
  disown
  set +m
  until is_supervised || ! kill -0 $! 2>/dev/null; do sleep 0.1; done
}

end_supervisor() {
  ! is_supervised || kill -TERM -- "-$(<"$launch/pid")" 2>/dev/null || true
  while is_supervised; do sleep 0.1; done
  [[ -z $launch || -f $launch/outcome ]] || echo "143 The run was stopped." >"$launch/outcome"
}

# Prints the log as it grows, and exits as the run does.
follow() {
  local shown=0 size going=1 code
  trap 'refuse "the run goes on. End it with: launch/tpu_pod.sh stop" 130' INT
  while ((going)); do
    is_supervised || going=0
    size=$(($(wc -c <"$launch/log")))
    ((size == shown)) || head -c "$size" "$launch/log" | tail -c "+$((shown + 1))"
    shown=$size
    ((!going)) || sleep 0.5
  done
  [[ -f $launch/outcome ]] || refuse "the supervisor is gone. Run: launch/tpu_pod.sh watch" 69
  read -r code _ <"$launch/outcome"
  exit "$code"
}

copy_files() { # FROM TO, with the files' names on standard input, each ended by a zero byte
  mkdir -p "$2"
  tar -C "$1" -chf - --null -T - | tar -C "$2" -xf -
}

project_files() {
  cd "$project"
  {
    git ls-files -z 2>/dev/null || true
    printf '%s\0' pyproject.toml constraints.txt README.md LICENSE
    find jaxfill configs data_pipelines launch -name __pycache__ -prune -o ! -type d -print0
  } | sort -zu | while IFS= read -r -d '' file; do
    [[ ! -f $file ]] || printf '%s\0' "$file"
  done
}

python_files() { # FOLDER: its modules and its packages
  cd "$1"
  for entry in ./*; do
    if [[ -f $entry/__init__.py || (-f $entry && $entry == *.py) ]]; then
      find -H "$entry" -name '*.py' -print0
    fi
  done
}

describe_commit() {
  local commit
  commit=$(git -C "$project" rev-parse HEAD 2>/dev/null) || commit=
  [[ -z $commit || -z $(git -C "$project" status --porcelain) ]] || commit=$commit-dirty
  echo "${commit:-${JAXFILL_COMMIT:-}}"
}

# Writes $scratch/code.tar.gz, which holds all that a worker needs for this launch.
pack() {
  local config=$1 file=${1%%:*} folder flag stage=$scratch/stage
  local mounted='^(-[^=]*=)?/mnt/bucket(/.*)?$'
  shift
  export COPYFILE_DISABLE=1 # or macOS's tar adds a file ._NAME for each
  (project_files) | copy_files "$project" "$stage/code"
  [[ -f $file || ! -f $project/$file ]] || file=$project/$file
  if [[ -f $file ]]; then
    folder=$(dirname "$file")
    (python_files "$folder") | copy_files "$folder" "$stage/config"
    cp -f "$file" "$stage/config/"
    config=../config/${file##*/}${config#"${config%%:*}"}
    if grep -q /mnt/bucket "$file"; then
      echo "tpu_pod.sh: $file names /mnt/bucket, where nothing is mounted. Use gs://$BUCKET." >&2
    fi
  elif [[ ! -f $project/configs/$file.py ]]; then
    refuse "there is no config $file. Check the path."
  fi
  {
    printf '%s\0' "$config" "gs://$BUCKET/runs/$RUN"
    for flag; do
      [[ ! $flag =~ $mounted ]] || flag=${BASH_REMATCH[1]}gs://$BUCKET${BASH_REMATCH[2]}
      printf '%s\0' "$flag"
    done
  } >"$stage/arguments"
  {
    printf 'export %s=%q\n' JAXFILL_COMMIT "$(describe_commit)" \
      JAX_COMPILATION_CACHE_DIR "gs://$BUCKET/compiled"
    [[ -z ${LIBTPU_INIT_ARGS:-} ]] || printf 'export LIBTPU_INIT_ARGS=%q\n' "$LIBTPU_INIT_ARGS"
  } >"$stage/environment"
  tar -C "$stage" -czf "$scratch/code.tar.gz" .
}

check_settings() {
  local name
  BUCKET=${BUCKET:-} BUCKET=${BUCKET#gs://} BUCKET=${BUCKET%/}
  [[ $BUCKET ]] || refuse "set BUCKET to a bucket's name"
  : "${MAX_RESTARTS:=5}" "${MAX_INTERRUPTIONS:=100}" "${POLL_SECONDS:=30}"
  for name in MAX_RESTARTS MAX_INTERRUPTIONS STOP_SECONDS; do
    [[ ${!name} =~ ^(0|[1-9][0-9]*)$ ]] || refuse "$name must be a whole number, not '${!name}'"
  done
  [[ $POLL_SECONDS =~ ^[0-9]*\.?[0-9]+$ ]] || refuse "POLL_SECONDS must be a number"
  [[ -z ${QUEUED_RESOURCE:-} || ${TPU_CREATE:-} ]] || refuse "QUEUED_RESOURCE needs TPU_CREATE"
}

refuse_other_run() {
  [[ $1 == "$RUN" ]] || refuse "$TPU_NAME is busy with the run $1. First: launch/tpu_pod.sh stop"
}

# In the foreground, where gcloud can ask questions and a mistake shows at once.
check_pod() {
  local state run
  ! is_supervised || refuse_other_run "$(load_settings && echo "$RUN")"
  state=$(pod_state)
  case $state in
    UNKNOWN) refuse "gcloud cannot describe $TPU_NAME: $(<"$scratch/error")" 69 ;;
    ABSENT | PREEMPTED | TERMINATED)
      [[ ${TPU_CREATE:-} ]] ||
        refuse "the pod $TPU_NAME in $ZONE is $state. Create it, or describe it in TPU_CREATE."
      ;;
    READY)
      tpu_ssh --worker=0 --command=true || refuse "ssh does not reach $TPU_NAME" 69
      on_workers status || refuse "ssh does not reach every worker: $(<"$scratch/error")" 69
      while read -r _ state run; do
        [[ $state != running ]] || refuse_other_run "$run"
      done < <(answers)
      ;;
  esac
}

launch_run() {
  local detach=0 name
  [[ ${1:-} != --detach ]] || { detach=1 && shift; }
  [[ $# -ge 2 && $1 != -* && $2 == [!-]* ]] ||
    refuse "usage: launch/tpu_pod.sh [--detach] CONFIG RUN [flags]. See --help."
  RUN=$2
  find_launch
  check_settings
  pack "$1" "${@:3}"
  check_pod
  LAUNCH=$(date -u +%Y%m%d-%H%M%S)-$$
  # Through the bucket, because gcloud's scp needs an ssh agent, which may end with the terminal.
  ARCHIVE=gs://$BUCKET/launches/$RUN/$LAUNCH.tar.gz
  gcloud storage cp "$scratch/code.tar.gz" "$ARCHIVE" || refuse "cannot write to gs://$BUCKET" 69

  end_supervisor
  launch=$launches/$LAUNCH
  mkdir -p "$launch"
  cp "$scripts"/tpu_{supervisor,gcloud,worker}.sh "$launch/" # editing the checkout is then safe
  for name in CLOUDSDK_CORE_PROJECT TPU_NAME ZONE BUCKET RUN LAUNCH ARCHIVE TPU_CREATE \
    QUEUED_RESOURCE TPU_SSH_FLAGS MAX_RESTARTS MAX_INTERRUPTIONS POLL_SECONDS STOP_SECONDS; do
    printf 'export %s=%q\n' "$name" "${!name:-}"
  done >"$launch/settings"
  echo "$LAUNCH" >"$launches/latest"
  start_supervisor
  echo "Launched gs://$BUCKET/runs/$RUN. It goes on without this terminal; see status, logs and stop."
  ((detach)) || follow
}

show_status() {
  local state worker run
  state=$(pod_state)
  echo "Pod: $TPU_NAME in $ZONE is $state"
  [[ $state != UNKNOWN ]] || cat "$scratch/error"
  if [[ -z $launch ]]; then
    echo "Supervisor: none on this machine"
  else
    echo "Run: gs://$BUCKET/runs/$RUN"
    if [[ -f $launch/outcome ]]; then
      echo "Ended: $(cut -d' ' -f2- "$launch/outcome")"
    elif is_supervised; then
      echo "Supervisor: process $(<"$launch/pid"). $(cat "$launch/doing" 2>/dev/null)"
    else
      echo "Supervisor: gone, so nothing restarts the run. Run: launch/tpu_pod.sh watch"
    fi
  fi
  [[ $state == READY ]] || return 0
  on_workers status || cat "$scratch/error"
  answers | while read -r worker state run; do
    echo "Worker $worker: $state${run:+ ($run)}"
  done
}

show_logs() {
  if is_supervised || [[ $launch && -f $launch/outcome ]]; then
    [[ -z ${1:-} ]] || follow
    cat "$launch/log"
    return
  fi
  [[ -z ${1:-} ]] || refuse "--follow needs a supervisor on this machine. See watch."
  on_workers logs || refuse "ssh does not reach every worker: $(<"$scratch/error")" 69
  printed_lines
}

stop_run() {
  local state
  end_supervisor
  state=$(pod_state)
  case $state in
    READY)
      on_workers stop "$STOP_SECONDS" ||
        refuse "some workers may still train. Try again. $(<"$scratch/error")" 69
      if [[ $launch ]] && on_workers report "$LAUNCH" "$(cat "$launch/seen" 2>/dev/null)"; then
        keep_lines "$launch/seen" | tee -a "$launch/log"
      fi
      ;;
    UNKNOWN | MAINTENANCE)
      refuse "the pod is $state, and may still train. Try again. $(<"$scratch/error")" 69
      ;;
    *) [[ $launch ]] || refuse "the pod is $state. Run stop on the machine that launched the run." 69 ;;
  esac
  echo "Stopped. The pod is $state. A pod, or a request for one, stays until you delete it."
}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
: "${STOP_SECONDS:=120}"

case ${1:-} in
  -h | --help) sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0" ;;
  status | logs | stop | watch)
    [[ $# == 1 || $* == "logs --follow" || $* == "logs -f" ]] || refuse "$1 does not take '${*:2}'"
    find_launch
    load_settings
    case $1 in
      status) show_status ;;
      logs) show_logs "${2:-}" ;;
      stop) stop_run ;;
      watch)
        [[ $launch && ! -f $launch/outcome ]] || refuse "no run from this machine is under way"
        is_supervised || start_supervisor
        echo "Process $(<"$launch/pid") supervises $RUN."
        ;;
    esac
    ;;
  *) launch_run "$@" ;;
esac
