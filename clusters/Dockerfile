# One image for the head and the workers, since every node needs the same Python, Ray and deo-dist.
# Build it from the root of the clone: docker build -f clusters/Dockerfile -t deo-dist:0.4.0 .
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /src/
COPY deo_dist /src/deo_dist
COPY studies /src/studies
RUN pip install --no-cache-dir -c /src/constraints.txt '/src[cluster,nomad,optuna]'
COPY clusters/run-or-resume /usr/local/bin/

RUN useradd --create-home --uid 1000 deo
USER deo
WORKDIR /home/deo
# This file in the home folder stops Ray from querying cloud metadata addresses.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 \
    RAY_AUTH_MODE=token \
    MLFLOW_DISABLE_TELEMETRY=true \
    NUMBA_CACHE_DIR=/tmp/numba
