"""What a benchmark says of its designs on fresh replicates, and how it grows."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, deo, exponential, mlflow_client, norm
from landscapes import noisy_bowl

from deo_dist import InputError, Method, Study, bench, resume, solve, validate, write_report
from deo_dist.commands.init import init
from deo_dist.experiments.statistics import bootstrap_band, interaction, main_effect


class Fixed(Method):
    servers: int

    def solve(self, search):
        search.result((self.servers,))


def fixed(servers):
    return {"name": f"{__name__}:Fixed", "label": f"{servers} servers", "options": {"servers": servers}}


def desk(jobs):
    """One server truly waits 4 (M/M/1 at a load of 0.8), and two wait 0.19."""
    stage = {"service": exponential(1), "servers": {"max": 5}}
    line = {"arrivals": exponential(1.25), "stage": [stage]}
    return Study(line=line, sample={"jobs": jobs}, constraint=[{"metric": "mean_wait", "max": 2.5}])


@pytest.mark.slow
def test_a_design_that_truly_misses_ranks_last():
    lucky = [seed for seed in range(60) if solve(desk(400), seed=seed, **QUIETLY).cost == 1][:3]
    methods = [{"name": "deo"}, fixed(2), fixed(5)]
    found = bench(
        {"study": desk(400), "seeds": lucky, "method": methods, "validate": 100}, out="b", **QUIETLY
    )
    assert found.runs["verdict"].to_list() == ["misses", "meets", "meets"] * 3
    assert found.runs["gap"].to_list() == [0, 1, 4] * 3
    assert found.runs["true_gap"].to_list() == [None, 0, 1.5] * 3
    assert found.summary.select("rank", "meets", "misses").rows() == [(3, 0, 1), (1, 1, 0), (2, 1, 0)]
    assert found.runs["simulations_to_final"][2] is None  # it never left the largest design
    assert "behind the best rival in the only case" in found.verdict[0] and "deo 3 of 3" in " ".join(
        found.verdict
    )
    assert found.verdict[0] in write_report("b").read_text()
    assert "verdict" in Path("b/runs.csv").read_text().splitlines()[0].split(",")

    stored = json.loads(Path("b/runs/0001/validation.json").read_text())
    assert stored["constraints"] == validate("b/runs/0001", replicates=100, **QUIETLY).constraints


def test_a_simulated_objective_has_its_true_value():
    decisions = {"x0": {"min": 120, "max": 125}, "x1": {"min": 43, "max": 44}}
    study = Study(simulator={"function": noisy_bowl}, decisions=decisions, objective={"minimize": "loss"})
    found = bench({"study": study, "seeds": 4, "validate": 200}, **QUIETLY)
    assert found.runs["true_value"].to_list() == pytest.approx([1] * 4, abs=0.25)
    assert found.runs["value"].std() > 0.3
    assert all(run["true_value_low"] < run["true_value"] < run["true_value_high"] for run in found.by_run)


def test_a_tie_is_stated_once():
    methods = [fixed(2), fixed(2) | {"label": "twin"}]
    found = bench({"study": desk(2000), "seeds": 2, "method": methods, "validate": 10}, **QUIETLY)
    assert [each for each in found.verdict if "level" in each or "ties" in each] == [
        "On fresh replicates, 2 servers is level with twin in the only case, and no rival is ahead."
    ]


def test_the_only_case_with_a_rival_is_named():
    decisions = {"x0": {"min": 120, "max": 122}, "x1": {"min": 43, "max": 44}}
    bowl = Study(simulator={"function": noisy_bowl}, decisions=decisions, objective={"minimize": "loss"})
    problems = [{"name": "desk", "study": desk(400)}, {"name": "bowl", "study": bowl}]
    methods = [{"name": "deo"}, {"name": "ocba"}]
    found = bench({"problem": problems, "method": methods, "max_replications": 100, "validate": 5}, **QUIETLY)
    assert "in bowl, the only case in which it has a rival" in found.verdict[0]
    problems.append({"name": "twin", "study": bowl})
    found = bench({"problem": problems, "method": methods, "max_replications": 100, "validate": 5}, **QUIETLY)
    assert " cases in which it has a rival" in found.verdict[0]
    (ranks,) = [sentence for sentence in found.verdict if sentence.startswith("The mean ranks")]
    assert re.search(r"deo \S+ \(3 cases\)", ranks) and re.search(r"ocba \S+ \(2 cases\)", ranks)


def small(**keys):
    return {"study": norm(3, jobs=300), "seeds": 2, "validate": 0} | keys


def test_work_and_host_are_recorded():
    methods = [{"name": "greedy"}, {"name": "greedy", "label": "guided", "options": {"gradient": True}}]
    plain, guided = bench(small(study=norm(3, replicates=3), seeds=1, method=methods), **QUIETLY).by_run
    assert (plain["gradients"], guided["gradients"]) == (0, guided["simulations"])
    assert plain["replications"] == 3 * plain["simulations"] and plain["verdict"] is None
    assert 0 < plain["processor_seconds_to_final"] <= plain["processor_seconds"]
    assert plain["processor"] in Path("/proc/cpuinfo").read_text() and plain["host"]


def test_extending_repeats_no_run():
    bench(small(), out="b", **QUIETLY)
    before = {path: path.read_bytes() for path in Path("b/runs").glob("*/*.json*")}
    larger = small(seeds=3, factors={"sample.jobs": [300, 400]})
    assert len(bench(larger, methods=["greedy"], extend="b", dry_run=True).by_run) == 10
    found = bench(larger, methods=["greedy"], extend="b", **QUIETLY)
    assert len(found.by_run) == 12 and {path: path.read_bytes() for path in before} == before
    assert len(bench(larger, extend="b", **QUIETLY).by_run) == 12

    shutil.rmtree("b/runs/0007")
    assert resume("b", **QUIETLY).runs["cost"].to_list() == found.runs["cost"].to_list()
    with pytest.raises(InputError, match="max_simulations = None where this has 5"):
        bench(small(max_simulations=5), extend="b", **QUIETLY)

    journal = Path("b/runs/0001/journal.jsonl").read_bytes()
    assert bench(small(validate=5), extend="b", **QUIETLY).runs["verdict"].null_count() == 0
    assert Path("b/runs/0001/journal.jsonl").read_bytes() == journal


@pytest.mark.slow
def test_a_report_on_several_benchmarks_and_on_one_that_runs():
    pages = []

    def peek(done, total):
        if done == 1:
            pages.append(write_report("first").read_text())

    bench(small(), out="first", progress=peek, **QUIETLY)
    assert "first is unfinished" in pages[0] and "deo 1 of 1" in pages[0]
    bench(small(), methods=["greedy"], out="second", **QUIETLY)
    page = Path(deo("report", "first", "second").stdout.strip()).read_text()
    assert "deo (first)" in page and "deo (second) and greedy" in page and "unfinished" not in page

    bench(small(study=norm(4, jobs=300)), out="other", **QUIETLY)
    assert "base (other)" in write_report("first", "other", out="both").read_text()


def test_problems_leave_out_the_methods_that_do_not_fit():
    problems = [
        {"name": "line", "study": norm(2, jobs=200), "max_simulations": 3, "optimum": 12},
        {"name": "desk", "study": desk(200), "set": {"constraint.1.max": 0.01}},
    ]
    found = bench({"problem": problems, "method": [{"name": "random"}, {"name": "benders-lp"}]}, **QUIETLY)
    assert found.runs.select("case", "stopped", "optimum").rows() == [
        ("line", "simulation limit", 12),
        ("desk", None, None),
    ]
    assert found.runs["cost"][1] > 2 and "benders-lp skipped 2" in found.notes[-1]
    with pytest.raises(InputError, match="either `study` or"):
        bench({"problem": problems, "study": desk(9)}, **QUIETLY)


def test_the_suite_by_its_name_and_as_a_copy():
    planned = bench("suite", dry_run=True).runs
    assert planned["case"].n_unique() >= 12 and planned["seed"].n_unique() == 10
    init("suite-quick", Path("mine"))
    Path("own.py").write_text(
        "from deo_dist import Method\nclass Own(Method):\n    def solve(self, search): ..."
    )
    copied = bench("mine/suite-quick.toml", methods=["own:Own"], dry_run=True).runs
    assert len(copied.filter(method="own:Own")) == 2 * planned["case"].n_unique()


@pytest.mark.slow
def test_mlflow_has_steps_options_verdicts_and_true_durations():
    found = bench(small(validate=5), methods=["greedy"], workers=0)
    client = mlflow_client()
    children = client.search_runs(["1"], f"tags.mlflow.parentRunId = '{found.mlflow_run_id}'")
    by_name = {child.info.run_name: child for child in children}
    linked = {name for name, child in by_name.items() if child.info.run_id in found.mlflow_link}
    assert linked == {f"{row['method']}, base, seed 1" for row in found.by_run}
    for row in found.by_run:
        run = by_name[f"{row['method']}, base, seed {row['seed']}"]
        assert (run.data.metrics["gap"], run.data.tags["verdict"]) == (row["gap"], row["verdict"])
        assert run.data.metrics.get("seconds_to_best") == row["seconds_to_best"]
        assert run.info.end_time - run.info.start_time == pytest.approx(1000 * row["seconds"], abs=2)
    assert by_name["greedy, base, seed 1"].data.params["options.gradient"] == "False"
    history = client.get_metric_history(by_name["deo, base, seed 1"].info.run_id, "upper_bound")
    points = [(point.step, point.value) for point in sorted(history, key=lambda point: point.timestamp)]
    assert len({value for _, value in points}) > 1
    assert all(a[0] == b[0] or a[1] == b[1] for a, b in zip(points, points[1:], strict=False))  # noqa: RUF007


def test_times_at_the_limit_get_no_test():
    runs = [{"case": k, "seed": 1, "size": k % 2, "seconds": 60 + k / 99, "censored": True} for k in range(8)]
    assert main_effect(runs, "size", "seconds")[1] is None
    assert main_effect([run | {"censored": False} for run in runs], "size", "seconds")[1] is not None


def test_the_bootstrap_band_is_that_of_a_mean():
    curves = np.random.default_rng(1).normal(size=(400, 1))
    low, mean, high = bootstrap_band(curves)
    assert (high - low) / 2 == pytest.approx(1.96 / 20, rel=0.15) and mean == pytest.approx(curves.mean())


def test_a_method_can_be_asked_to_confirm_its_design():
    seed = next(seed for seed in range(60) if solve(desk(400), seed=seed, **QUIETLY).cost == 1)
    methods = [{"name": "deo"}, {"name": "deo", "label": "confirmed", "confidence": 0.95}]
    plain, confirmed = bench({"study": desk(400), "seeds": [seed], "method": methods}, **QUIETLY).by_run
    assert (plain["verdict"], confirmed["verdict"], confirmed["cost"]) == ("misses", "meets", 2)
    assert 0.2 < plain["missed_by"] < 0.8  # a run of 400 jobs starts empty, so it waits a little under 4
    assert confirmed["replications"] == solve(desk(400), seed=seed, confidence=0.95, **QUIETLY).replications


def test_an_interaction_is_told_from_effects_that_add_up():
    def p_value(rng, both):
        runs = [
            {"case": (a, b), "seed": seed, "a": a, "b": b, "gap": 5 * a + 3 * b + both * a * b + rng.normal()}
            for a in (0, 1)
            for b in (0, 1)
            for seed in range(10)
        ]
        return interaction(runs, "a", "b", "gap")

    rng = np.random.default_rng(0)
    assert 0.01 < np.mean([p_value(rng, 0) < 0.05 for _ in range(300)]) < 0.09
    assert p_value(rng, 4) < 0.001
