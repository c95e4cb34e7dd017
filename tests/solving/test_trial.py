"""Verdicts and intervals where a few runs mislead, and the notes that go with a design."""

import numpy as np
import pytest
from cases import QUIETLY, exponential
from plain import line_metrics

from deo_dist import Study, bench, frontier, simulate, solve, validate, write_report


def desk(limit, service=None, gap=2, servers=(1, 3), failure=(), **sample):
    stage = {"service": service or exponential(1), "servers": dict(zip(("min", "max"), servers, strict=True))}
    line = {"arrivals": exponential(gap), "stage": [stage | {"failure": failure}]}
    return Study(line=line, sample={"jobs": 1000} | sample, constraint=[limit])


def rarely_failing(seed, uptime=20_000):
    """Without failures it waits 1; by Pollaczek and Khinchine they add about 100^2 / 20,000 / 2 = 0.25."""
    failure = [{"uptime": exponential(uptime), "repair": 100}]
    return desk({"metric": "mean_wait", "max": 1.05}, failure=failure, seed=seed)


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_failure_is_waited_for(seed):
    result = solve(rarely_failing(seed), confidence=0.95, **QUIETLY)
    assert result.cost == 2 and result.confirmation["replicates"] >= 1000


def test_validation_takes_more_replicates_or_declines():
    run = simulate(rarely_failing(1), servers=[1], **QUIETLY).run_dir
    assert validate(run, **QUIETLY).verdict == "misses"
    run = simulate(rarely_failing(1), servers=[3], **QUIETLY).run_dir
    few = validate(run, replicates=30, **QUIETLY)
    assert (few.verdict, few.replicates) == ("too close to call", 30)
    assert "s1.failure occurs only about 1.5 times in 30 replicates" in " ".join(few.notes)
    assert validate(run, **QUIETLY).verdict == "meets"


@pytest.mark.slow
def test_what_is_too_rare_to_see_is_not_confirmed():
    failure = [{"uptime": exponential(1e9), "repair": 1e5}]
    result = solve(desk({"metric": "mean_wait", "max": 2}, failure=failure), confidence=0.95, **QUIETLY)
    assert result.status == "unknown" and "are too few to judge the target" in " ".join(result.notes)


def skewed(design, seed):
    return {"loss": np.random.default_rng(seed).lognormal(-(1.5**2) / 2, 1.5) / design["n"]}


def shortage(design, seed):
    return {"loss": float(np.random.default_rng(seed).random() < 0.05 / design["n"])}


@pytest.mark.slow
@pytest.mark.parametrize(("function", "limit"), [(skewed, 0.98), (shortage, 0.049)])
def test_a_skewed_simulator_seldom_meets_a_target_that_it_misses(function, limit):
    decisions, target = {"n": {"min": 1, "max": 9}}, {"metric": "loss", "max": limit}
    study = Study(simulator={"function": function}, decisions=decisions, constraint=[target])
    edge, safe = (simulate(study, {"n": n}, **QUIETLY).run_dir for n in (1, 9))
    assert [validate(edge, seed=seed, **QUIETLY).verdict for seed in range(40)].count("meets") <= 2
    assert [validate(safe, seed=seed, **QUIETLY).verdict for seed in range(5)].count("meets") >= 4


def test_a_level_near_one_is_confirmed():
    # By Erlang's C formula at a load of 4, 8 and 9 agents answer 96.4% and 98.7% within 0.12.
    study = desk({"metric": "wait_level", "within": 0.12, "min": 0.98}, gap=0.25, servers=(5, 15), jobs=1500)
    result = solve(study, confidence=0.95, **QUIETLY)
    assert result.cost == 9 and result.intervals["wait_level"][1] <= 1


def test_intervals_cover_the_true_value():
    study = desk({"metric": "mean_system_time", "max": 3}, jobs=3000, warmup=200)
    covered = 0
    for seed in range(40):
        low, high = solve(study, seed=seed, **QUIETLY).intervals["mean_system_time"]
        covered += low <= 2 <= high  # M/M/1 at a load of one half
        assert high - low < 0.3
    assert covered >= 36


def test_a_sample_too_short_to_decide_says_what_would_do():
    limit = {"metric": "wait_level", "within": 0.02, "min": 0.8}
    short = solve(desk(limit, gap=1 / 400, servers=(380, 480), jobs=6000), **QUIETLY)
    [note] = [note for note in short.notes if "too small to choose a design" in note]
    assert int(note.split("jobs = ")[1].split()[0]) > 60_000
    assert solve(desk({"metric": "mean_wait", "max": 0.5}, jobs=20_000), **QUIETLY).notes == []


@pytest.mark.slow
def test_instability_shows_wherever_the_design_does():
    stages = [{"service": exponential(3), "servers": {"max": 9}}] * 2
    limit = {"metric": "wait_level", "within": 1, "min": 0.8}
    study = Study(
        line={"arrivals": exponential(1), "stage": stages}, sample={"jobs": 3000}, constraint=[limit]
    )
    solved = solve(study, **QUIETLY)
    results = [solved, validate(solved.run_dir, **QUIETLY), solve(study, confidence=0.9, **QUIETLY)]
    results += [frontier(study, targets=[0.7, 0.9], **QUIETLY), bench({"study": study}, **QUIETLY)]
    for result in results:
        assert "unstable: s2 has a load of 3 on 1 server" in " ".join(result.notes)
        assert "unstable" in write_report(result.run_dir).read_text()


def test_a_note_belongs_to_the_design_shown():
    limit = {"metric": "mean_wait", "max": 4}
    studies = [desk(limit, gap=1 / 3.05, servers=(1, 8), jobs=400, seed=seed) for seed in range(12)]
    study = next(each for each in studies if solve(each, **QUIETLY).cost == 3)
    assert "unstable" in " ".join(solve(study, **QUIETLY).notes)
    confirmed = solve(study, confidence=0.95, **QUIETLY)
    assert confirmed.cost == 4 and "unstable" not in " ".join(confirmed.notes)
    notes = frontier(study, targets=[4, 0.5], **QUIETLY).notes
    assert [note.split(":")[0] for note in notes if "unstable" in note] == ["At mean_wait <= 4"]


def test_a_warm_up_that_leaves_out_other_jobs_is_reported():
    line = {"arrivals": [0, 1, 1], "stage": [{"service": [50, 2, 2], "servers": 3}]}
    [note] = [n for n in simulate(Study(line=line, sample={"warmup": 1}), **QUIETLY).notes if "warm-up" in n]
    assert "mean_system_time is 25.5" in note and "stay 2 on average" in note


def test_failures_for_each_server_by_hand():
    # Two servers take turns, each failing after 5 of its own work: in services 5 and 6. Pooled, in 3 and 6.
    failure = {"uptime": 5, "repair": 10}
    for per_server, services in ((True, [2, 2, 2, 2, 12, 12]), (False, [2, 2, 12, 2, 2, 12])):
        stage = {"service": 2, "servers": 2, "failure": [failure | {"per_server": per_server}]}
        result = simulate(Study(line={"arrivals": 3, "stage": [stage]}, sample={"jobs": 6}), **QUIETLY)
        assert result.metrics == pytest.approx(line_metrics([3] * 6, [services], [2], [None]))
        assert ("Failures are pooled" in " ".join(result.notes)) != per_server


@pytest.mark.parametrize("blocking", ["after", "before"])
def test_failures_for_each_server_give_the_availability_and_no_assumed_proof(blocking):
    failure = {"uptime": {"dist": "uniform", "low": 5, "high": 15}, "repair": 5, "per_server": True}
    stages = [{"service": exponential(1), "servers": {"max": 4}, "failure": [failure], "buffer_after": 2}]
    line = {"stage": [*stages, {"service": 0, "servers": 9}], "blocking": blocking}
    study = Study(line=line, sample={"jobs": 20_000}, constraint=[{"metric": "throughput", "min": 1.8}])
    assert simulate(study, {"s1.servers": 3}, **QUIETLY).metrics["throughput"] == pytest.approx(2, rel=0.02)
    assert solve(study, **QUIETLY).cost == 3


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"line": {"stage": [{"service": 1, "buffer_after": 1}]}}, "s1.buffer_after"),
        ({"line": {"stage": [{"service": 1}] * 2, "blocking": "before"}}, "line.blocking"),
        (
            {
                "simulator": {"function": skewed, "metrics": ["loss"]},
                "decisions": {"n": {"min": 1, "max": 2}},
            },
            "sample.jobs",
        ),
    ],
)
def test_a_key_with_no_effect_gets_a_note(keys, key):
    assert f"{key} has no effect" in " ".join(simulate(Study(**keys, sample={"jobs": 9}), **QUIETLY).notes)
