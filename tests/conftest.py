import pytest

import deo_dist
from deo_dist.runtime.pools import open_pool


@pytest.fixture(autouse=True)
def private_folder(tmp_path, monkeypatch):
    """No test writes into the clone, or reaches a cluster or MLflow server that the environment names."""
    monkeypatch.chdir(tmp_path)
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_AGENT_HINT", "true")


@pytest.fixture(scope="module")
def ray():
    with deo_dist.ray_session("local", cpus=4):
        yield


@pytest.fixture(scope="module", params=["in-process", "actors"])
def pool(request):
    if request.param == "actors":
        request.getfixturevalue("ray")
    with open_pool(2 if request.param == "actors" else 0, None) as opened:
        yield opened
