import csv
import json
import math
import re
from pathlib import Path

import polars as pl
import pytest
import tomli_w
from cases import QUIETLY, STUDIES, brute_force, deo, mlflow_client, norm

from deo_dist import InputError, bench, resume, solve, verify, write_report
from deo_dist.experiments.formula import evaluate
from deo_dist.experiments.plan import Experiment, plan
from deo_dist.experiments.statistics import censored_median, compare, main_effect, summarise, with_gaps
from deo_dist.problem import Problem

OWN_METHOD = """
from deo_dist import Method

class Fragile(Method):
    def solve(self, search):
        if len(search.problem.decisions) == 3:
            raise RuntimeError("three is too many")
        search.result(search.problem.top)
"""


def experiment(**keys):
    return {
        "study": norm(2, jobs=500).table(),
        "factors": {"stages": [2, 3]},
        "set": {"line.stage.1.count": "=stages", "constraint.1.max": "=10.5 * stages"},
        "seeds": 2,
    } | keys


def test_factors_cases_and_formulas():
    factors = {"sample": {"jobs": [10, 20]}, "kind": {"slow": {"line.stage.*.service": 9}, "fast": {}}}
    methods = [{"name": "deo"}, {"name": "aha-ps1", "options": {"samples": "=stages + 1"}}]
    runs = plan(
        Experiment(
            **experiment(factors=factors, case=[{"stages": 2}, {"stages": 9}], method=methods, repeats=3)
        )
    )
    assert len(runs) == 2 * 2 * 2 * 2 * (1 + 3)
    last = runs[-1]
    assert last.columns() == {
        "run": 64,
        "case": "stages=9, sample.jobs=20, kind=fast",
        "method": "aha-ps1",
        "seed": 2,
        "repeat": 2,
        **{"stages": 9, "sample.jobs": 20, "kind": "fast"},
    }
    assert (len(last.study.line.stages), last.study.constraint[0].max, last.study.sample.jobs) == (
        9,
        94.5,
        20,
    )
    assert last.settings.options == {"samples": 10} and runs[0].study.line.stage[0].service == 9


@pytest.mark.parametrize(
    "formula", ["__import__('os')", "n.real", "[n]", "9 ** 9 ** 9", "'a' * 9", "1 / 0", "n +", "m"]
)
def test_a_formula_is_only_arithmetic(formula):
    assert evaluate("round(11.2 * n, 3) - -1", {"n": 9}) == 101.8
    with pytest.raises(InputError, match="in the formula"):
        evaluate(formula, {"n": 9})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"seed": 3}, "did you mean 'seeds'"),
        ({"factors": {"stages": [2], "jobs": [5]}}, "'jobs' is no study field"),
        ({"factors": {"stages": [0]}}, r"case stages=0: line.stage\[1\].count"),
        ({"set": {"line.stage.4.count": "=stages"}}, "position from 1 to 1"),
        ({"method": [{"name": "deo"}, {"name": "deo"}]}, "give each a `label`"),
        ({"method": [{"name": "deo", "options": {"windw": 1}}]}, "did you mean 'window'"),
        ({"seeds": 10**6}, "the limit is"),
    ],
)
def test_bad_experiments_fail_before_anything_runs(keys, message):
    with pytest.raises(InputError, match=message):
        bench(experiment(**keys), **QUIETLY)
    assert not Path("runs").exists()


@pytest.mark.parametrize("path", sorted((STUDIES / "experiments").glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_experiment_plans(path):
    from deo_dist.experiments.plan import read_experiment

    runs = plan(Experiment(**read_experiment(path)))
    assert Problem(runs[0].study).decisions and Problem(runs[-1].study).target_metrics


@pytest.mark.slow
def test_a_benchmark_on_ray_with_tracking_and_a_report():
    Path("sub").mkdir()
    Path("sub/own.py").write_text(OWN_METHOD)
    label = "=<script>$x$"
    methods = [{"name": "deo"}, {"name": "enumeration", "label": label}, {"name": "own:Fragile"}]
    Path("sub/trial.toml").write_text(tomli_w.dumps(experiment(method=methods, max_simulations=500)))
    assert "12 runs" in deo("bench", "sub/trial.toml", "--dry-run").stdout and not Path("runs").exists()
    result = deo("bench", "sub/trial.toml", "--out", "trial", "--json").json

    runs = pl.read_parquet("trial/runs.parquet")
    assert (
        runs["status"].to_list()
        == ["optimal", "optimal", "feasible"] * 2 + ["optimal", "optimal", "failed"] * 2
    )
    assert "three is too many" in runs["error"][-1]
    planned = plan(Experiment(**experiment()))
    assert runs.filter(method="deo")["cost"].to_list() == [brute_force(run.study) for run in planned]
    assert verify("trial/runs/0001", workers=0).valid
    with Path("trial/summary.csv").open() as table:
        assert [row["method"] for row in csv.DictReader(table)][1] == f"'{label}"

    page = Path(deo("report", "trial").stdout.strip()).read_text()
    assert "<script>" not in page and "&lt;script&gt;$x$" in page
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)
    assert {"incumbent-by-seconds.pdf", "time-by-factor.svg", "solvability.svg", "effects-on-gap.svg"} <= {
        path.name for path in Path("trial/figures").iterdir()
    }

    client, parent = mlflow_client(), result["mlflow_run_id"]
    children = client.search_runs(
        [client.get_run(parent).info.experiment_id], f"tags.mlflow.parentRunId = '{parent}'"
    )
    assert sorted(child.info.status for child in children) == ["FAILED"] * 2 + ["FINISHED"] * 10
    assert {child.data.params["factors.stages"] for child in children} == {"2", "3"}
    assert sum("upper_bound" in child.data.metrics for child in children) == 10
    assert {"report.html", "runs.parquet"} <= {artifact.path for artifact in client.list_artifacts(parent)}


@pytest.mark.slow
def test_runs_of_several_cpus_do_not_deadlock():
    Path("trial.toml").write_text(tomli_w.dumps(experiment(cpus=2)))
    runs = deo("bench", "trial.toml", "--workers", 2, "--no-track", "--json").json["by_run"]
    alone = bench("trial.toml", **QUIETLY).runs
    assert [(run["cost"], run["simulations"]) for run in runs] == alone.select("cost", "simulations").rows()


def test_censored_runs_can_be_given_more():
    first = bench(experiment(max_simulations=2), out="trial", **QUIETLY)
    assert first.summary["censored"].to_list() == [2, 2] and first.summary["proven"].to_list() == [0, 0]
    assert resume("trial", **QUIETLY).simulations == first.simulations == 8
    assert resume("trial", max_simulations=1000, **QUIETLY).summary["proven"].to_list() == [1, 1]


def test_the_report_of_a_solve():
    solve(norm(4), out="run", **QUIETLY)
    assert "The optimal design for this sample" in write_report("run").read_text()
    assert {path.stem for path in Path("run/figures").glob("*.pdf")} == {
        "line",
        "bounds",
        "allocation",
        "waiting",
    }
    assert (
        json.loads(Path("run/result.json").read_text())["mlflow_run_id"] is None and not Path("runs").exists()
    )


def test_statistics_on_figures_worked_by_hand():
    runs, histories = [], {}
    for method, values, needed in (("a", [10, 20, 30], 5), ("b", [11, 22, 30], 50)):
        for seed, value in enumerate(values):
            number = len(runs)
            fixed = {"case": "c", "objective": "cost", "status": "feasible", "censored": method == "b"}
            runs.append(
                fixed | {"run": number, "method": method, "seed": seed, "value": value, "cost": value}
            )
            runs[-1] |= {"seconds": 9.0, "simulations": 99}
            histories[number] = [{"seconds": 1.0, "simulations": needed, "upper_bound": value}]
    first, second = summarise(with_gaps(runs, histories))
    assert (first["value"], first["value_high"]) == pytest.approx(
        (20, 20 + 4.3027 * 10 / math.sqrt(3)), rel=1e-4
    )
    assert (second["gap"], second["censored"]) == pytest.approx((0.2 / 3, 3))
    assert second["gap_low"] == 0  # Student's limit would be -0.077
    assert (first["median_simulations_to_best"], second["median_simulations_to_best"]) == (5, None)
    [pair] = compare(runs, histories)
    assert (pair["reference_wins"], pair["ties"], pair["sign_test_p"]) == (2, 1, 0.5)
    assert (pair["worse_by"], pair["simulation_ratio"]) == pytest.approx((1, 10))
    # Ranks 1-3 against 4-6, each a three-way tie: H = 5, with one degree of freedom.
    assert main_effect(runs, "method", "simulations_to_final")[1] == pytest.approx(0.025347, rel=1e-4)


def test_censoring_moves_the_median_up():
    assert censored_median([1, 2, 3, 4, 5], [True] * 5) == 3
    assert censored_median([1, 2, 3, 4, 5], [False, False, True, True, True]) == 4
