from contextlib import closing

import pytest

import deo_dist
from deo_dist.runtime.local import InProcess

QUICK_SWEEPS = {"seed": 3, "part": 1}
"""Without --all, a test that is parametrised by one of these numbers runs only for its first few values."""


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run every seed, and the slow and cluster tests")


def is_quick(item):
    given = getattr(item, "callspec", None)
    parameters = given.params if given else {}
    needs_ray = "ray" in item.fixturenames or parameters.get("pool") == "actors"
    is_late = any(
        parameters.get(name, 0) >= count for name, count in QUICK_SWEEPS.items() if _is_sweep(item, name)
    )
    return not (needs_ray or is_late or item.get_closest_marker("slow"))


def _is_sweep(item, name):
    return any(
        mark.args[0] == name and isinstance(mark.args[1], range) for mark in item.iter_markers("parametrize")
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
        items[:] = filter(is_quick, items)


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
