#!/usr/bin/env bash
# Run a deo command on Slurm; see docs/clusters.md.
#
#     export MLFLOW_TRACKING_URI=https://mlflow.example.org    # and any credentials
#     sbatch clusters/slurm.sbatch runs/suite bench suite
#
# Submit the job with `deo` and `ray` on the PATH, from a folder that every node can access. If the job is
# pre-empted, loses its Ray head or runs out of time, it saves its work, returns to the queue, and later resumes.
# DEO_JOIN_SECONDS (default 180) is how long the nodes may take to join.
#SBATCH --job-name=deo
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail
out="${1:?usage: sbatch slurm.sbatch RUN_FOLDER solve|bench FILE [OPTIONS]}"
shift

# A private home folder holds the token, and the file that stops Ray from asking for cloud metadata.
private="$(mktemp -d "$PWD/.deo-job-XXXXXX")"
trap 'rm -rf "$private"' EXIT
echo '{}' >"$private/ray_bootstrap_config.yaml"
od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$private/token"
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH="$private/token"
export RAY_TMPDIR="/tmp/deo$SLURM_JOB_ID.${SLURM_RESTART_COUNT:-0}"
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
export NUMBA_CACHE_DIR="/tmp/deo$SLURM_JOB_ID.numba"  # nodes could race on a shared cache
export PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}"  # the private home would hide the user's packages

# This script starts Ray on one node, at its first IPv4 address that is not loopback.
cat >"$private/node" <<'END'
#!/usr/bin/env bash
own="$({ getent ahostsv4 "$(hostname)" | cut -d' ' -f1; hostname -I | tr ' ' '\n'; } | grep -E '^[0-9.]+$' | grep -vm1 '^127\.')"
echo "$own" >"$HOME/$SLURMD_NODENAME.address"
PYTHONUNBUFFERED=1 exec ray start --block --disable-usage-stats --node-ip-address="$own" "$@"
END
start=(srun --overlap --output="$private/%N.log")
node=(env HOME="$private" bash "$private/node")

joined() { { grep -ls "Ray runtime started" "$private"/*.log || true; } | wc -l; }

# wait_for COUNT PID: wait until COUNT nodes have joined. End the job on a timeout, or if the step PID exits.
wait_for() {
    local deadline=$((SECONDS + ${DEO_JOIN_SECONDS:-180}))
    until (($(joined) >= $1)); do
        if ((SECONDS > deadline)) || ! kill -0 "$2" 2>/dev/null; then
            echo "error: only $(joined) of $SLURM_JOB_NUM_NODES nodes joined the Ray cluster." >&2
            tail -v -n 5 "$private"/*.log >&2
            exit 1
        fi
        sleep 1
    done
}

# The batch script runs on the first node, which becomes the head. Slurm ends the steps when the job ends.
"${start[@]}" --nodes=1 --ntasks=1 --nodelist="$SLURMD_NODENAME" "${node[@]}" --head --port=6379 &
head=$!
wait_for 1 "$head"
address="$(cat "$private/$SLURMD_NODENAME.address"):6379"
if ((others = SLURM_JOB_NUM_NODES - 1)); then
    "${start[@]}" --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --no-kill \
        "${node[@]}" --address="$address" &
    wait_for "$SLURM_JOB_NUM_NODES" $!
fi
echo "$SLURM_JOB_NUM_NODES node(s) have joined at $address."

if [[ -f "$out/run.json" ]]; then
    deo resume "$out" --address "$address" &
else
    deo "$@" --out "$out" --address "$address" &
fi
driver=$! ending="" status=0
trap 'ending=cancelled; kill -TERM "$driver"' TERM
trap 'ending=timeout; kill -TERM "$driver"' USR1
wait "$driver" || status=$?
if [[ -n "$ending" ]]; then  # the signal ended that wait early
    status=0
    wait "$driver" || status=$?
fi
kill -0 "$head" 2>/dev/null || ending="${ending:-headless}"
if ((status && ${SLURM_RESTART_COUNT:-0} < 50)) && [[ "$ending" == timeout || "$ending" == headless ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
