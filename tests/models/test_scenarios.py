"""Scenarios, against the formulas of M/M/c queues and against solving each scenario alone."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, exponential, mlflow_client, save
from scipy import stats

from deo_dist import InputError, Study, compare, frontier, simulate, solve, verify
from deo_dist.problem import Problem
from deo_dist.study.scenarios import base_of, scenarios_of

BUSY = {"name": "busy", "change": {"demand": 3}}


def desk(*scenarios, limit=None, **keys):
    """The mean stay with 1 to 4 servers is 2, 1.07, 1.01 and 1; and when busy, inf, 2.29, 1.16, 1.03."""
    stage = {"name": "desk", "service": exponential(1), "servers": {"min": 1, "max": 4, "cost": 10}}
    return Study(
        line={"arrivals": exponential(2), "stage": [stage]},
        sample={"jobs": 5000},
        constraint=[limit or {"metric": "mean_system_time", "max": 1.5}],
        scenario=scenarios,
        **keys,
    )


@pytest.mark.slow
def test_the_design_meets_every_scenario_with_a_certificate_and_names_the_binding_one():
    quick = {"name": "quick", "change": {"line.stage.1.service.mean": 0.5}}
    result = solve(save(desk(quick, BUSY)), workers=2)
    assert (result.status, result.cost, result.binding_scenario) == ("optimal", 30, "busy")
    assert result.metrics["mean_system_time in scenario busy"] == pytest.approx(1.158, rel=0.07)
    assert "binding_scenario" in verify(result, workers=0).checked and "scenario is busy" in repr(result)
    assert any("scenario busy" in key for key in mlflow_client().get_run(result.mlflow_run_id).data.metrics)


def test_the_binding_scenario_is_the_one_that_a_cheaper_design_misses():
    """Quiet has the least to spare with three servers, but two would do for it."""
    quiet = {"name": "quiet", "change": {"demand": 0.1, "constraint.1.max": 1.08}}
    assert solve(desk(quiet, BUSY), **QUIETLY).binding_scenario == "busy"


def test_confidence_holds_in_every_scenario():
    result = solve(desk(BUSY), confidence=0.95, **QUIETLY)
    assert (result.cost, result.confirmation["bound"], result.binding_scenario) == (30, 30, "busy")
    assert verify(result, workers=0).valid


@pytest.mark.parametrize(
    ("limit", "relaxed"),
    [(None, 3.5), ({"metric": "system_time_percentile", "percent": 50, "max": 1}, 2.5)],
)
def test_a_scenario_can_have_a_limit_of_its_own(limit, relaxed):
    assert solve(desk(BUSY, limit=limit), **QUIETLY).cost == 30
    lenient = {"name": "busy", "change": {"demand": 3, "constraint": {"1": {"max": relaxed}}}}
    result = solve(desk(lenient, limit=limit), **QUIETLY)
    assert result.cost == 20 and verify(result, workers=0).valid


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_the_cheapest_design_that_each_scenario_allows_alone(seed):
    rng = np.random.default_rng(seed)
    stages = [
        {"service": exponential(mean), "servers": {"min": 1, "max": 4, "cost": cost}, "buffer_after": 2}
        for mean, cost in zip(rng.uniform(0.5, 1.5, 3), rng.integers(1, 5, 3).tolist(), strict=True)
    ]
    changes = [{"line.stage.1.service.mean": 2.2}, {"line.stage.3.service": stats.gamma(4, scale=0.5)}]
    changes += [{"line.stage.2.speed": 0.6}] * (seed == 0)  # this scenario runs as a network
    study = Study(
        line={"arrivals": exponential(1), "stage": stages},
        sample={"jobs": 400, "replicates": 2, "seed": seed},
        constraint=[{"metric": "mean_system_time", "max": 6}],
        scenario=[{"name": f"s{k}", "change": change} for k, change in enumerate(changes)],
    )
    designs = list(itertools.product(range(1, 5), repeat=3))
    allowed = np.ones(len(designs), bool)
    for problem in map(Problem, (base_of(study), *scenarios_of(study).values())):
        values = np.array([problem.model.simulate(np.array(designs, float), k) for k in range(2)])
        allowed &= [problem.feasible(problem.outcome(d, values[:, k])) for k, d in enumerate(designs)]
    result = solve(study, **QUIETLY)
    assert result.cost == min(problem.cost(d) for d in itertools.compress(designs, allowed))
    assert verify(result, workers=0).valid


@pytest.mark.slow
@pytest.mark.parametrize("patience", [None, exponential(5)])
def test_a_rota_covers_the_peak_of_each_scenario(patience):
    def centre(rates, *scenarios):
        shifts = [{"name": f"w{k}", "start": 240 * k, "length": 240, "servers": {"max": 12}} for k in (0, 1)]
        source = {"arrivals": {"rates": rates, "period": 240}, "route": "agents", "patience": patience}
        station = {"name": "agents", "service": exponential(2), "shift": shifts}
        return Study(
            network={"cycle": 480, "source": [source], "station": [station]},
            sample={"horizon": 9600},
            constraint=[{"metric": "wait_level", "within": 0.5, "min": 0.8, "each": 240}],
            scenario=scenarios,
        )

    early, late = (solve(centre(rates), **QUIETLY).design for rates in ([3, 1], [1, 3]))
    swapped = {"name": "late", "change": {"network.source.1.arrivals.rates": [1, 3]}}
    result = solve(centre([3, 1], swapped), **QUIETLY)
    assert result.design == {name: max(early[name], late[name]) for name in early}
    assert result.status == "optimal" and verify(result, workers=0).valid


def test_an_objective_is_judged_in_the_base():
    goal = {"minimize": {"cost": 1, "mean_system_time": 5}}
    result = solve(desk(BUSY, objective=goal), **QUIETLY)
    assert result.value == pytest.approx(30 + 5 * 1.006, rel=0.01) and result.status == "optimal"


def test_a_simulator_takes_its_arguments_from_the_scenario():
    def load(design, seed, work):
        return {"load": work / design["x"]}

    study = Study(
        simulator={"function": load, "arguments": {"work": 3}, "monotone": True},
        decisions={"x": {"min": 1, "max": 9}},
        constraint=[{"metric": "load", "max": 1}],
        scenario=[{"name": "more", "change": {"simulator.arguments.work": 7}}],
    )
    assert solve(study, **QUIETLY).design == {"x": 7}


def test_a_frontier_keeps_the_scenarios():
    assert [p["cost"] for p in frontier(desk(BUSY), targets=[4, 1.5], **QUIETLY).points] == [20, 30]


def test_a_comparison_runs_in_every_scenario():
    designs = [{"name": f"{count}", "values": {"desk.servers": count}} for count in (2, 3)]
    found = compare(desk(BUSY, design=designs), **QUIETLY)
    assert [row["by_scenario"] for row in found.designs] == [
        {"base": "meets", "busy": "misses"},
        {"base": "meets", "busy": "meets"},
    ]
    [row] = (r for r in found.rows if [*r.values()][:3] == ["3", "busy", "mean_system_time"])
    assert row["difference_low"] < 1.158 - 2.286 < row["difference_high"]
    assert "in every scenario is 3" in Path(found.run_dir, "report.html").read_text()


def test_a_file_that_only_a_scenario_reads_is_found_from_the_study_and_recorded():
    Path("plant").mkdir()
    Path("plant/slow.csv").write_text("time\n1\n3\n")
    slow = {"name": "slow", "change": {"line.stage.1.service": {"file": "slow.csv", "resample": True}}}
    path = save(desk(slow), "plant/study.toml")
    result = simulate(path, {"desk.servers": 4}, **QUIETLY)
    assert result.metrics["mean_system_time in scenario slow"] == pytest.approx(2, rel=0.05)
    assert "slow.csv" in json.dumps(json.loads(Path(result.run_dir, "run.json").read_text())["sha256"])


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (BUSY | {"name": "base"}, "name of the study as it is written"),
        ({"change": {"sample.seed": 2}}, "cannot change sample.seed"),
        ({"change": {"constraint.1.metric": "mean_wait"}}, "cannot change constraint.1.metric"),
        ({"change": {"line.stage.1.servers.max": 9}}, "changes desk.servers"),
        ({"change": {"line.stage.1.servise": 2}}, "scenario 'x'.*servise"),
        ({"change": {"line.stage.1.service.file": "a.csv"}}, "whole table"),
    ],
)
def test_mistakes_are_named(scenario, cause):
    with pytest.raises(InputError, match=cause):
        solve(desk({"name": "x"} | scenario), **QUIETLY)
