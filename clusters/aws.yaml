# A cluster on AWS with Ray's autoscaler, an on-demand head and spot workers.
# This file has never been run on AWS; see docs/clusters.md.
#
# Run these commands from the root of the clone. Keep the two secret files outside the clone.
#     pip install '.[cluster]' boto3           # `ray up` needs boto3 on this machine
#     ray get-auth-token --generate            # writes ~/.ray/auth_token
#     $EDITOR ~/.ray/mlflow.env                # export MLFLOW_TRACKING_URI=..., and any credentials
#     ray up clusters/aws.yaml
#     ray exec clusters/aws.yaml --tmux 'deo bench suite --address auto'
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
    resources: {CPU: 0}  # the head holds the driver and the run's folder, so it is not a spot machine
    node_config:
      InstanceType: m6i.xlarge
      # Ray's default image is Ubuntu 18.04, for which our pinned packages have no wheels. The head's role needs
      # ssm:GetParameters to look this name up for the workers. Otherwise, write your region's ami-... id here.
      ImageId: &ubuntu resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      BlockDeviceMappings: &disk [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 60}}]
  spot:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c6i.2xlarge
      ImageId: *ubuntu
      BlockDeviceMappings: *disk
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

# Ray runs these commands again after any edit to this file, so each must be safe to repeat.
setup_commands:
  - chmod 600 ~/.ray/auth_token ~/.ray/mlflow.env
  - sudo apt-get update && sudo apt-get -o DPkg::Lock::Timeout=300 install -y python3-venv
  - python3 -m venv ~/venv
  - cd ~/src && ~/venv/bin/pip install -c constraints.txt '.[cluster,nomad,optuna]' boto3
  - >-
    grep -qs venv/bin/activate ~/.bashrc || echo '. ~/venv/bin/activate; . ~/.ray/mlflow.env;
    export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9' >> ~/.bashrc
head_setup_commands: []  # without this empty list, Ray adds a `pip install` of its own

head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats

worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
