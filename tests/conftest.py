from contextlib import closing

import pytest

import deo_dist
from deo_dist.runtime.local import InProcess


@pytest.fixture(autouse=True)
def private_folder(tmp_path, monkeypatch):
    """No test writes into the clone, or reaches a cluster or MLflow server that the environment names."""
    monkeypatch.chdir(tmp_path)
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "DEO_ARTIFACT_LOCATION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_AGENT_HINT", "true")


@pytest.fixture(scope="module")
def ray():
    with deo_dist.ray_session("local", cpus=4):
        yield


@pytest.fixture(scope="module", params=["in-process", "actors"])
def pool(request):
    if request.param == "in-process":
        yield InProcess()
        return
    request.getfixturevalue("ray")
    from deo_dist.runtime.actors import ActorPool

    with closing(ActorPool(2)) as actors:  # directly, since the driver keeps simulations this short
        yield actors
