"""Percentiles, against sorted lists and the formulas of the M/M/1 queue."""

import math

import numpy as np
import pytest
from cases import QUIETLY, changed, exponential

from deo_dist import InputError, Study, frontier, simulate, solve, verify
from deo_dist.models.percentiles import POINTS, Percentile
from deo_dist.problem import Problem


def pooled(percent, samples):
    percentile = Percentile(percent)
    return percentile.pooled(np.array([percentile.sketch(times) for times in samples]))


def exact(percent, samples):
    return np.percentile(np.concatenate(samples), percent, method="inverted_cdf")


@pytest.mark.parametrize("percent", [1, 50, 90, 99.5, 100])
def test_a_sketch_is_exact_on_one_replicate_or_small_ones_and_close_on_many(percent):
    rng = np.random.default_rng(1)
    for size in (1, 7, 65, 66, 1001):
        assert pooled(percent, one := [rng.exponential(1, size)]) == exact(percent, one)
    small = [rng.exponential(k + 1, rng.integers(0, POINTS + 1)).round(1) for k in range(9)]
    assert pooled(percent, small) == exact(percent, small)
    large = [rng.exponential(rng.uniform(1, 1.5), rng.integers(2000, 6000)) for _ in range(20)]
    assert pooled(percent, large) == pytest.approx(exact(percent, large), rel=0.02)
    assert pooled(percent, [times - rng.uniform(0, 0.01, len(times)) for times in large]) <= pooled(
        percent, large
    )


def desk(kind, servers=1, sample=None, **keys):
    arrivals, stage = (
        exponential(1),
        {"name": "desk", "service": exponential(0.5 if servers == 1 else 3), "servers": servers},
    )
    system = {"arrivals": arrivals, "stage": [stage]}
    if kind == "network":
        system = {"source": [{"arrivals": arrivals, "route": "desk"}], "station": [stage]}
    return Study(**{kind: system}, sample=sample or {"jobs": 2000, "replicates": 3}, **keys)


KINDS = pytest.mark.parametrize("kind", ["line", "network"])


@KINDS
def test_the_percentiles_of_one_server_match_their_formulas(kind):
    limits = [
        {"metric": "wait_percentile", "percent": 90, "max": 9},
        {"metric": "wait_percentile", "percent": 40, "max": 9},
        {"metric": "system_time_percentile", "percent": 95, "max": 9},
    ]
    found = simulate(
        desk(kind, sample={"jobs": 50_000, "replicates": 8}, constraint=limits), **QUIETLY
    ).metrics
    assert found["wait_percentile_90"] == pytest.approx(math.log(5), rel=0.03)
    assert found["wait_percentile_40"] == 0
    assert found["system_time_percentile"] == pytest.approx(math.log(20), rel=0.03)


@KINDS
def test_a_target_on_a_percentile_is_one_on_a_level_and_keeps_its_proof(kind):
    by_percentile, by_level = (
        solve(desk(kind, {"min": 1, "max": 12}, constraint=[limit]), **QUIETLY)
        for limit in (
            {"metric": "wait_percentile", "percent": 90, "max": 0.5},
            {"metric": "wait_level", "within": 0.5, "min": 0.9},
        )
    )
    assert (by_percentile.status, by_percentile.design) == ("optimal", by_level.design)
    assert by_percentile.simulations == by_level.simulations and verify(by_percentile, workers=0).valid
    assert (
        by_percentile.metrics["wait_percentile"] <= 0.5 and by_percentile.intervals["wait_percentile"][1] < 1
    )


@KINDS
@pytest.mark.parametrize("goal", ["wait_percentile", {"cost": 1, "wait_percentile": 2}])
def test_a_percentile_can_be_the_objective(kind, goal):
    study = desk(kind, {"min": 4, "max": 9}, objective={"minimize": goal, "percent": 95, "budget": 6})
    waits = {c: simulate(study, servers=[c], **QUIETLY).metrics["wait_percentile"] for c in (4, 5, 6)}
    result = solve(study, **QUIETLY)
    assert Problem(study).provable and result.status == "optimal" and verify(result, workers=0).valid
    assert result.value == pytest.approx(
        waits[6] if isinstance(goal, str) else min(c + 2 * w for c, w in waits.items())
    )
    with pytest.raises(InputError, match="cannot bound an objective that has a percentile"):
        solve(study, confidence=0.9, **QUIETLY)


def test_the_interval_covers_the_true_percentile():
    percentile, rng = Percentile(90), np.random.default_rng(2)
    scales = rng.uniform(1, 2, 10**6)  # each replicate has a scale of its own, so its jobs are dependent
    truth, covered = np.percentile(rng.exponential(scales), 90), 0
    for _ in range(200):
        sketches = np.array([percentile.sketch(rng.exponential(rng.uniform(1, 2), 300)) for _ in range(20)])
        low, high = percentile.interval(sketches, 0.025)
        covered += low <= truth <= high < 1.4 * truth
    assert covered >= 184


def test_jobs_that_abandon_count_as_waiting_for_ever():
    network = {
        "source": [{"arrivals": [0, 0, 0, 0], "route": "desk", "patience": 3}],
        "station": [{"name": "desk", "service": 2}],
    }
    limits = [{"metric": "desk.wait_percentile", "percent": percent, "max": 5} for percent in (50, 75)]
    found = simulate(Study(network=network, constraint=limits), **QUIETLY)
    assert (found.metrics["desk.wait_percentile_50"], found.feasible) == (2, False)
    assert found.metrics["desk.wait_percentile_75"] in (None, math.inf)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"max": 1}, "needs `percent`"),
        ({"percent": 0.9, "max": 1}, "write 90% as 90"),
        ({"percent": 90, "min": 1}, "only a `max`"),
    ],
)
def test_a_wrong_target_is_refused(limit, message):
    with pytest.raises(InputError, match=message):
        desk("line", constraint=[{"metric": "wait_percentile"} | limit])


def test_a_frontier_cannot_vary_the_limit_on_a_percentile():
    study = changed(
        desk("line", {"max": 9}), constraint=[{"metric": "wait_percentile", "percent": 90, "max": 1}]
    )
    with pytest.raises(InputError, match="cannot vary the limit on a percentile"):
        frontier(study, **QUIETLY)
