#!/usr/bin/env bash
# Usage: TPU_NAME=pod ZONE=us-central2-b BUCKET=mine launch/tpu_pod.sh CONFIG RUN [flags]
#
# Copies the last commit to every worker of an existing pod, installs it, and trains. The bucket is
# mounted at /mnt/bucket, the workdir is /mnt/bucket/runs/RUN, and a data set that you copied to
# gs://BUCKET/data is --config.data.path=/mnt/bucket/data. The workers need Python 3.11 and gcsfuse.
# The bucket needs a hierarchical namespace, since a checkpoint is finished by renaming its folder.
# A pod comes from:
#
#   gcloud compute tpus tpu-vm create pod --zone=us-central2-b --accelerator-type=v4-32 \
#     --version=tpu-ubuntu2204-base
set -euo pipefail

: "${TPU_NAME:?name the pod}" "${ZONE:?name its zone}" "${BUCKET:?name a bucket}"
: "${2:?usage: launch/tpu_pod.sh CONFIG RUN [flags]}"
everywhere=(--zone="$ZONE" --worker=all)

archive=$(mktemp)
trap 'rm -f "$archive"' EXIT
git -C "$(dirname "$0")/.." archive --output="$archive" --format=tar HEAD
gcloud compute tpus tpu-vm scp "$archive" "$TPU_NAME:jaxfill.tar" "${everywhere[@]}"

# Without the metadata cache, one worker sees at once what another has written.
gcloud compute tpus tpu-vm ssh "$TPU_NAME" "${everywhere[@]}" --command="
  set -e
  mkdir -p jaxfill && tar -xf jaxfill.tar -C jaxfill && cd jaxfill
  python3.11 -m venv .venv
  .venv/bin/pip install --quiet -c constraints.txt '.[train]' 'jax[tpu]'
  sudo install -d -o \$USER /mnt/bucket
  mountpoint -q /mnt/bucket || gcsfuse --metadata-cache-ttl-secs=0 \
    --metadata-cache-negative-ttl-secs=0 $(printf %q "$BUCKET") /mnt/bucket"

gcloud compute tpus tpu-vm ssh "$TPU_NAME" "${everywhere[@]}" --command="
  cd jaxfill && JAXFILL_CLUSTER=tpu launch/train.sh \
    $(printf '%q ' "$1" "/mnt/bucket/runs/$2" "${@:3}")"
