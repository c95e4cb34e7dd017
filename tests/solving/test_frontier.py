from pathlib import Path

import polars as pl
import pytest
from cases import QUIETLY, STUDIES, brute_force, changed, deo, mlflow_client, norm, random_servers, save

from deo_dist import InputError, frontier, load_study, resume, solve, verify


def at(study, target):
    table = study.table()
    if study.objective:
        return changed(study, objective=table["objective"] | {"budget": target})
    first, *rest = table["constraint"]
    return changed(study, constraint=[first | {"max" if "max" in first else "min": target}, *rest])


@pytest.mark.parametrize("seed", range(4))
def test_each_point_equals_brute_force(seed):
    study = random_servers(seed)
    if seed % 2:
        budget = 2 * sum(stage.servers.cost for stage in study.line.stage)
        study = changed(study, constraint=[], objective={"maximize": "throughput", "budget": budget})
    found = frontier(study, points=6, **QUIETLY)
    assert len(found.points) == 6
    for point in found.points:
        expected = brute_force(at(study, point["target"]))
        assert point["status"] == ("infeasible" if expected is None else "optimal")
        assert point["reached" if seed % 2 else "cost"] == pytest.approx(expected)
        assert verify(point["run_dir"], workers=0).valid


@pytest.mark.parametrize("name", ["buffers/steady-state", "downtime/bowl", "downtime/nine", "events/ggm"])
def test_every_type_of_problem_has_a_frontier(name):
    study = load_study(STUDIES / f"{name}.toml").with_sample(jobs=3000)
    found = frontier(study, points=3, **QUIETLY)
    for point in found.points:
        alone = solve(at(study, point["target"]), **QUIETLY)
        assert point["status"] == alone.status == "optimal"
        assert point["bound"] == pytest.approx(alone.lower_bound, rel=1e-5, abs=1e-5)


def test_ten_points_take_fewer_simulations_than_ten_solves():
    found = frontier(norm(7), **QUIETLY)
    alone = [solve(at(norm(7), point["target"]), **QUIETLY) for point in found.points]
    assert found.table["cost"].to_list() == [result.cost for result in alone]
    assert found.simulations < 0.6 * sum(result.simulations for result in alone)


def test_a_frontier_stopped_by_its_limit_resumes():
    first = frontier(norm(6), targets=[66, 70], max_simulations=3, **QUIETLY)
    assert first.stopped == "simulation limit"
    found = resume(first.run_dir, max_simulations=10_000, workers=0)
    assert [point["cost"] for point in found.points] == [
        solve(at(norm(6), t), **QUIETLY).cost for t in (70, 66)
    ]
    assert (found.stopped, found.reused) == (None, 6)


@pytest.mark.slow
def test_the_command_writes_a_table_a_plot_and_mlflow_runs():
    found = deo(
        "frontier", save(norm(3)), "--targets", "20,33,40", "--workers", 0, "--out", "f", "--json"
    ).json
    table = pl.read_csv("f/frontier.csv")
    assert table["status"].to_list() == ["optimal", "optimal", "infeasible"]
    assert table["design.s1.servers"][0] == found["points"][0]["design"]["s1.servers"]
    assert "<svg" in Path("f/figures/frontier.svg").read_text()
    client = mlflow_client()
    experiment = client.get_run(found["mlflow_run_id"]).info.experiment_id
    assert (
        len(client.search_runs([experiment], f"tags.`mlflow.parentRunId` = '{found['mlflow_run_id']}'")) == 3
    )


@pytest.mark.parametrize(("keys", "message"), [({"points": 0}, "points"), ({"constraint": 2}, "only 1")])
def test_bad_options(keys, message):
    with pytest.raises(InputError, match=message):
        frontier(norm(3), **keys, **QUIETLY)
