#!/usr/bin/env bash
# What tpu_pod.sh does on each worker of a pod. Any command may arrive twice, since gcloud repeats
# one whose connection drops. A reply is lines that begin with @line, @seen and, last, @answer.
set -euo pipefail

root=$HOME/jaxfill-pod
mkdir -p "$root"
cd "$root"

answer() { echo "@answer $*"; }
value() { cat "$1" 2>/dev/null || true; }
quote() { LC_ALL=C awk '{ print "@line " $0 }'; }

# The trainer holds this lock. Unlike a process number, it does not outlast a reboot.
is_running() { ! flock --nonblock --shared running.lock true; }

state() {
  local code
  if is_running; then
    echo running
  elif [[ -f stopped ]]; then
    echo stopped
  elif [[ ! -f attempt/name ]]; then
    echo idle
  else
    code=$(value attempt/code)
    [[ $code =~ ^(0|1|2|75|124)$ || ! -f attempt/halted ]] || code=halted
    case $code in
      0) echo finished ;;
      1) echo diverged ;;
      2) echo refused ;;
      75) echo cut-off ;;
      124) echo stalled ;;
      143) echo interrupted ;;
      halted) echo halted ;;
      '') echo lost ;;
      *) echo crashed ;;
    esac
  fi
}

halt() { # SECONDS
  is_running || return 0
  touch attempt/halted
  until [[ -s attempt/pid ]] || ! is_running; do sleep 0.1; done
  kill -TERM "$(value attempt/pid)" 2>/dev/null || true
  flock --wait "$1" --shared running.lock true && return
  kill -KILL -- "-$(value attempt/pid)" 2>/dev/null || true
  flock --wait 60 --shared running.lock true
}

build() { # ARCHIVE
  # Otherwise systemd removes the shared memory of Grain's workers when the last ssh session ends.
  sudo -n loginctl enable-linger "$(id -un)" || true
  rm -rf current
  mkdir current
  gcloud storage cp "$1" current/code.tar.gz
  tar -xzf current/code.tar.gz -C current
  [[ -x uv/bin/uv ]] || python3 -m pip install --quiet --upgrade --target uv 'uv>=0.8,<1'
  uv/bin/uv venv --python 3.11 current/venv
  cd current/code
  # uv would reuse its last build of this folder for as long as pyproject.toml is the same.
  "$root/uv/bin/uv" pip install --python ../venv/bin/python --reinstall-package jaxfill \
    --constraint constraints.txt '.[tpu]'
}

install() { # LAUNCH RUN ARCHIVE SECONDS
  local code
  halt "$4"
  rm -rf attempt
  if [[ $(value launch) != "$1" ]]; then
    rm -f installed stopped
    echo "$1" >launch
    echo "$2" >run
  fi
  [[ ! -f stopped ]] || { answer stopped && return; }
  if [[ ! -f installed ]]; then
    set +e # -e has no effect within a command that is tested
    (set -e && build "$3") >install.log 2>&1 8>&-
    code=$?
    set -e
    ((code == 0)) || { tail -n 30 install.log | quote && answer failed && return; }
    sync --file-system . # so that a reboot cannot leave the mark without the files
    touch installed
  fi
  answer installed
}

start() { # LAUNCH
  if [[ $(value launch) == "$1" && -f installed && $(state) == idle ]]; then
    mkdir -p attempt
    echo "$$-$RANDOM-$RANDOM" >attempt/name
    : >attempt/log
    exec 9>running.lock
    flock 9
    setsid nohup bash current/code/launch/tpu_worker.sh train </dev/null >>attempt/log 2>&1 8>&- &
    exec 9>&-
  fi
  answer started
}

train() {
  local arguments trainer='' code
  trap 'kill -TERM $trainer 2>/dev/null || true' TERM
  mapfile -d '' arguments <current/arguments
  # shellcheck source=/dev/null
  source current/environment
  export JAXFILL_CLUSTER=tpu JAXFILL_PYTHON=$root/current/venv/bin/python PYTHONUNBUFFERED=1
  cd current/code
  bash launch/train.sh "${arguments[@]}" &
  trainer=$!
  echo $$ >"$root/attempt/pid"
  while kill -0 "$trainer" 2>/dev/null; do wait "$trainer" || true; done
  wait "$trainer" && code=0 || code=$?
  echo "The trainer exited with $code."
  echo "$code" >"$root/attempt/code"
  kill -KILL 0 # whatever the trainer left in this group could keep the TPU busy
}

report() { # LAUNCH SEEN. SEEN has a line for each log: its name, and the lines read.
  local now name from to
  [[ ! -f launch || $(<launch) == "$1" ]] || { answer replaced && return; }
  now=$(state) # first, so that an ended run's log is whole
  if [[ -f attempt/log ]]; then
    name=$(value attempt/name)
    from=$(awk -v name="$name" '$1 == name { print $2 }' <<<"$2")
    to=$(wc -l <attempt/log)
    ((to <= ${from:=0})) || sed -n "$((from + 1)),${to}p" attempt/log | quote
    echo "@seen $name $to"
  fi
  answer "$now"
}

case $1 in
  install | start | halt | stop) exec 8>command.lock && flock 8 ;; # one change at a time
esac
case $1 in
  install | start | train | report) "$@" ;;
  halt)
    [[ $(value launch) != "$2" ]] || halt "$3"
    answer halted
    ;;
  stop)
    touch stopped
    halt "$2"
    answer stopped
    ;;
  status) answer "$(state)" "$(value run)" ;;
  logs)
    value attempt/log | quote
    answer sent
    ;;
esac
