# Ray's autoscaler on AWS: an on-demand head and spot workers. Never run on AWS; see docs/clusters.md.
#
# From the root of the clone, with the two secrets kept outside it:
#     ray get-auth-token --generate            # writes ~/.ray/auth_token
#     $EDITOR ~/.ray/mlflow.env                # export MLFLOW_TRACKING_URI=..., and any credentials
#     ray up clusters/aws.yaml
#     ray exec clusters/aws.yaml --tmux 'deo bench ~/src/studies/experiments/comparison.toml --address auto --workers 64'
#     ray rsync-down clusters/aws.yaml runs/ runs/ && ray down clusters/aws.yaml
cluster_name: deo-dist
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # the driver and its folder live here, so it is not a spot machine
    node_config:
      InstanceType: m6i.xlarge
  spot:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c6i.2xlarge
      InstanceMarketOptions:
        MarketType: spot

file_mounts:
  ~/src/deo_dist: deo_dist
  ~/src/studies: studies
  ~/src/pyproject.toml: pyproject.toml
  ~/src/constraints.txt: constraints.txt
  ~/src/README.md: README.md
  ~/.ray/auth_token: ~/.ray/auth_token
  ~/.ray/mlflow.env: ~/.ray/mlflow.env

setup_commands:
  - chmod 600 ~/.ray/auth_token ~/.ray/mlflow.env
  - python3 -m pip install --user uv && python3 -m uv venv --allow-existing --python 3.11 ~/venv
  - cd ~/src && python3 -m uv pip install --python ~/venv --compile-bytecode -c constraints.txt '.[cluster,optuna]' boto3
  - >-
    grep -q venv/bin/activate ~/.bashrc || echo '. ~/venv/bin/activate; . ~/.ray/mlflow.env;
    export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats

worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
