#!/usr/bin/env bash
# Run a deo command on Slurm. Never run on a real Slurm cluster; see docs/clusters.md.
#
#     export MLFLOW_TRACKING_URI=https://mlflow.example.org    # and any credentials
#     sbatch clusters/slurm.sbatch runs/comparison bench studies/experiments/comparison.toml
#
# Submit it with `deo` and `ray` on the PATH, from a folder that every node sees. A job that is
# pre-empted or runs out of time saves its work, and when run again it resumes.
#SBATCH --job-name=deo
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@120
set -euo pipefail
out="${1:?usage: sbatch slurm.sbatch RUN_FOLDER solve|bench FILE [OPTIONS]}"
shift

# A private home holds the token, and the file that stops Ray from asking for cloud metadata.
private="$(mktemp -d "$PWD/.deo-job-XXXXXX")"
trap 'rm -rf "$private"' EXIT
echo '{}' >"$private/ray_bootstrap_config.yaml"
od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$private/token"
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH="$private/token" RAY_TMPDIR="/tmp/deo$SLURM_JOB_ID"
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
export NUMBA_CACHE_DIR="$RAY_TMPDIR/numba"  # a cache on a shared file system can race

# This script runs on the first node, which becomes the head. Slurm ends the steps with the job.
address="$(hostname --ip-address | cut -d' ' -f1):6379"
start=(env HOME="$private" ray start --block --disable-usage-stats)
srun --overlap --nodes=1 --ntasks=1 --nodelist="$SLURMD_NODENAME" "${start[@]}" --head --port=6379 &
for attempt in $(seq 60); do
    ray health-check --address "$address" 2>/dev/null && break
    ((attempt < 60)) || { echo "The Ray head did not start." >&2; exit 1; }
    sleep 2
done
if ((SLURM_JOB_NUM_NODES > 1)); then
    others=$((SLURM_JOB_NUM_NODES - 1))
    srun --overlap --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" \
        "${start[@]}" --address="$address" &
fi

if [[ -f "$out/run.json" ]]; then
    deo resume "$out" --address "$address" &
else
    deo "$@" --out "$out" --address "$address" &
fi
driver=$!
trap 'kill -TERM "$driver"' TERM
wait "$driver" || wait "$driver"  # a signal ends the first wait early
