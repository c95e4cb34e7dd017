"""`--confidence` with estimated inputs, against queues with exact answers."""

import json
from pathlib import Path

import numpy as np
import pytest
from benchmarks.estimated_families import long_tail, mmc_wait, rework, two_phase_wait
from cases import QUIETLY, exponential, save
from scipy import stats

from deo_dist import Study, resume, solve, verify
from deo_dist.statistics import constants
from deo_dist.statistics.risk import misses_allowed, systems_for


def desk(arrivals=100_000, services=200, most=30, **keys):
    stage = {
        "name": "desk",
        "service": exponential(8) | {"estimated_from": services},
        "servers": {"min": 1, "max": most},
    }
    return Study(
        **{
            "line": {"arrivals": exponential(1) | {"estimated_from": arrivals}, "stage": [stage]},
            "sample": {"jobs": 4000, "warmup": 200},
            "constraint": [{"metric": "mean_wait", "max": 1}],
        }
        | keys
    )


def fewest_servers(load):
    return next(c for c in range(1, 99) if mmc_wait(c, load) <= 1)


def test_the_design_and_the_bound_are_those_of_the_ends_of_the_exact_interval():
    result = solve(desk(), confidence=0.95, **QUIETLY)
    claim, (low, high) = result.confirmation, 8 * 400 / stats.chi2.ppf([0.975, 0.025], 400)
    assert 0 <= result.cost - fewest_servers(high) <= 1 and 0 <= fewest_servers(low) - claim["bound"] <= 1
    assert claim["cost_of_uncertainty"] == result.cost - fewest_servers(8) > 0
    assert claim["by_input"]["desk.service"] > 0.95 and claim["more_data"].keys() == {"desk.service"}
    assert claim["more_data"]["desk.service"] == pytest.approx(3 * 200, rel=0.25)
    assert "does not cover a model of the wrong structure" in claim["assumes"]


def test_the_uncertainty_is_shared_as_the_delta_method_shares_it():
    """At this load, the wait depends on the two inputs almost only through their ratio."""
    shares = solve(desk(arrivals=600, services=200), confidence=0.95, **QUIETLY).confirmation["by_input"]
    assert shares == pytest.approx({"desk.service": 0.77, "arrivals": 0.23}, abs=0.1)


def test_a_plain_solve_ignores_the_key():
    exact = desk().table()
    del exact["line"]["arrivals"]["estimated_from"], exact["line"]["stage"][0]["service"]["estimated_from"]
    assert solve(desk(), **QUIETLY).metrics == solve(exact, **QUIETLY).metrics


@pytest.mark.slow
def test_actors_give_the_same_claim_and_verify_finds_a_forged_one():
    study = save(long_tail().observed(300, 1).study)
    alone, result = (solve(study, confidence=0.95, workers=count, track=False) for count in (0, 2))
    assert (alone.cost, alone.confirmation["constraints"]) == (
        result.cost,
        result.confirmation["constraints"],
    )
    assert verify(result, workers=0).valid
    stored = json.loads((path := Path(result.run_dir, "result.json")).read_text())
    stored["confirmation"]["bound"] += 1
    path.write_text(json.dumps(stored))
    assert "confirmation.bound" in verify(result, workers=0).reason


def test_a_stopped_run_resumes():
    stopped = solve(desk(), confidence=0.95, max_replications=200, **QUIETLY)
    assert stopped.stopped and stopped.design is None
    result = resume(stopped, max_replications=10_000, **QUIETLY)
    assert result.cost == solve(desk(), confidence=0.95, **QUIETLY).cost


def test_a_resumed_run_does_not_take_a_stopped_search_for_the_optimum():
    stopped = solve(desk(), confidence=0.95, max_simulations=5, **QUIETLY)
    result = resume(stopped, max_simulations=500, **QUIETLY)
    assert result.cost <= 14 and result.confirmation.get("cost_of_uncertainty", 1) > 0


def test_what_the_estimates_cannot_do_is_infeasible_only_if_no_plausible_system_can():
    close, far = (solve(desk(services=100, most=most), confidence=0.95, **QUIETLY) for most in (10, 6))
    assert (close.status, far.status) == ("unknown", "infeasible") and verify(far, workers=0).valid


def test_a_scenario_that_changes_an_estimate_shares_its_error():
    slow = {"name": "slow", "change": {"line.stage.1.service.mean": 10}}
    claim = solve(desk(scenario=[slow]), confidence=0.95, **QUIETLY).confirmation
    assert claim["by_input"].keys() == {"desk.service", "arrivals"} and claim["unexplained"] < 0.3


def test_both_simulators_agree_on_a_plausible_system():
    study = rework().observed(300, 1).study.with_sample(jobs=1000, draw_estimates=True)
    assert "second simulator agrees" in verify(solve(study, **QUIETLY), workers=0).compared


def test_throughput_after_a_warm_up_keeps_its_proof():
    """Two machines of rate 1 with b places between them make (b + 2) / (b + 3) parts: 0.85 needs 4 places."""
    stages = [{"service": exponential(1) | {"estimated_from": count}} for count in (900, 1000)]
    stages[0]["buffer_after"] = {"max": 30}
    limit = {"metric": "throughput", "min": 0.85}
    study = Study(line={"stage": stages}, sample={"jobs": 4000, "warmup": 100}, constraint=[limit])
    result = solve(study, confidence=0.95, **QUIETLY)
    assert 2 <= result.confirmation["bound"] <= 4 < result.cost and verify(result, workers=0).valid
    assert "monotone sample" in result.confirmation["assumes"]


def test_too_narrow_a_range_is_reported():
    result = solve(desk(services=30, most=fewest_servers(8) + 1), confidence=0.95, **QUIETLY)
    assert result.status == "unknown" and result.confirmation["by_input"]
    assert any(note.startswith("No design in the ranges can be confirmed") for note in result.notes)
    assert verify(result, workers=0).valid


@pytest.mark.parametrize(("most_wait", "is_shortened"), [(1, True), (4000, False)])
def test_long_runs_are_shortened_unless_the_result_depends_on_their_length(most_wait, is_shortened):
    """The second limit allows an overloaded desk, whose wait grows with the length of the run."""
    limits = [{"metric": "mean_wait", "max": most_wait}]
    result = solve(desk(2000, 2000, sample={"jobs": 40_000}, constraint=limits), confidence=0.95, **QUIETLY)
    assert (json.loads(Path(result.run_dir, "confirmation.json").read_text())["length"] < 1) == is_shortened
    assert verify(result, workers=0).valid


def test_a_scenario_is_covered_too():
    result = solve(desk(scenario=[{"name": "busy", "change": {"demand": 1.5}}]), confidence=0.95, **QUIETLY)
    assert result.confirmation["bound"] <= fewest_servers(12) < result.cost
    assert result.confirmation["tightest"] == "mean_wait in scenario busy"


@pytest.mark.slow
def test_without_monotonicity_each_cheaper_design_is_tried():
    """A loss system, for which Erlang's B formula gives 12 servers at a load of 8."""
    station = {"name": "beds", "service": exponential(8) | {"estimated_from": 300}, "queue": 0}
    network = {
        "source": [{"arrivals": exponential(1), "route": "beds"}],
        "station": [station | {"servers": {"max": 25}}],
    }
    study = Study(network=network, sample={"jobs": 2000}, constraint=[{"metric": "lost_share", "max": 0.06}])
    result = solve(study, confidence=0.95, **QUIETLY)
    assert 10 <= result.confirmation["bound"] <= 12 < result.cost <= 15 and verify(result, workers=0).valid


def test_an_objective_gets_an_interval_for_the_real_system():
    goal = {"minimize": "mean_system_time", "budget": 20}
    result = solve(desk(constraint=[], objective=goal), confidence=0.95, **QUIETLY)
    found = result.confirmation["objective"]
    assert [found["mean_low"], found["mean_high"]] == pytest.approx(
        3200 / stats.chi2.ppf([0.99, 0.01], 400), rel=0.08
    )
    assert result.confirmation["bound"] is None and verify(result, workers=0).valid


def test_real_valued_reductions_get_a_margin():
    """One machine makes 1 / (1 + repair / uptime) parts, so the target needs repairs of at most 2.5."""
    failure = {"uptime": exponential(10), "repair": exponential(4) | {"estimated_from": 100}}
    stage = {"service": 1, "failure": [failure | {"reduce": {"max": 0.9}}]}
    study = Study(
        line={"stage": [stage]}, sample={"jobs": 5000}, constraint=[{"metric": "throughput", "min": 0.8}]
    )
    [cut] = solve(study, confidence=0.95, **QUIETLY).design.values()
    assert 1 - 2.5 / (4 * 200 / stats.chi2.ppf(0.04, 200)) < cut < 0.65


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "count"), [(long_tail, 12), (rework, 3)])
def test_claims_about_the_real_system_hold(truth, count):
    system = truth()
    families = (system.observed(300, seed) for seed in range(count))
    assert sum(each.wrong(solve(each.study, confidence=0.95, **QUIETLY)) for each in families) <= count // 8


def test_the_markov_chain_behind_the_benchmark_agrees_with_the_formulas():
    assert two_phase_wait(4, 0.5, [1 / 3, 1 / 3], 0) == pytest.approx(mmc_wait(4, 3))
    assert two_phase_wait(1, 0.9, [4, 0.4], 0) == pytest.approx((0.9 / 16 + 0.1 / 0.16) / (1 - 0.475))


@pytest.mark.parametrize("tail", [0.25, 0.05, 0.025, 0.005])
def test_repeated_tests_keep_the_risk_of_one(tail):
    """Each test is given the design whose chance of a miss does the most harm."""
    chances, risk = np.linspace(0, 1, 20_001), 0.0
    systems = max(systems_for(tail, constants.MISSES_ALLOWED), constants.FEWEST_IN_A_TEST)
    passes = stats.binom.cdf(misses_allowed(tail, systems), systems, chances)
    for _ in range(constants.MOST_PLAUSIBLE_TESTS):
        risk = (passes * chances + (1 - passes) * risk).max()
    assert risk <= tail
