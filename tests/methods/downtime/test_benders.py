import json
from pathlib import Path

import numpy as np
import pytest
from cases import COSTS, QUIETLY, STUDIES, changed, deo, failing_line, run_on, save

from deo_dist import InputError, Study, resume, simulate, solve, verify
from deo_dist.models.build import build_model


def both_problems(study):
    most = simulate(study, {d.name: d.high for d in build_model(study).decisions}, **QUIETLY).metrics
    target = {"metric": "throughput_gain", "min": 0.55 * most["throughput_gain"]}
    return changed(study, constraint=[target]), changed(
        study, objective={"maximize": "throughput", "budget": 130}
    )


def value(result):
    return result.cost if result.objective == "cost" else result.metrics[result.objective]


@pytest.mark.parametrize("kind", ["shift", "scale", "combination"])
@pytest.mark.parametrize("costs", COSTS)
def test_benders_equals_the_whole_milp(kind, costs):
    seed = len(kind + costs)
    study = failing_line(COSTS[costs] | {"kind": kind}, seed, blocking=["after", "before"][seed % 2])
    for name, posed in zip(("least", "most"), both_problems(study), strict=True):
        ours = solve(posed, out=name, **QUIETLY)
        whole = solve(posed, method="milp", options={"certify": False}, **QUIETLY)
        assert ours.status == whole.status == "optimal"
        assert value(ours) == pytest.approx(value(whole), rel=2e-6)
        assert simulate(posed, ours.design, **QUIETLY).feasible and verify(name, workers=0).valid


@pytest.mark.parametrize("costs", ["charged", "proposals"])
def test_the_mean_over_replicates(pool, costs):
    for posed in both_problems(failing_line(COSTS[costs], replicates=3, jobs=60)):
        ours, *_ = run_on(pool, posed)
        other, *_ = run_on(pool, posed, "benders-lp")
        assert ours.status == other.status == "optimal" and value(ours) == pytest.approx(
            value(other), rel=2e-6
        )
        # No design on a grid does better.
        model = build_model(posed)
        grid = np.array(np.meshgrid(*[[0, 0.3, 0.8]] * 4)).reshape(4, -1).T
        _, rates, gains = np.mean([model.simulate(grid, r) for r in range(3)], axis=0).T
        prices = np.array(
            [sum(d.price(x) for d, x in zip(model.decisions, row, strict=True)) for row in grid]
        )
        best = (
            rates[prices <= 130].max() if posed.objective else -prices[gains >= posed.constraint[0].min].min()
        )
        found = value(ours) if posed.objective else -ours.cost
        assert found == pytest.approx(best) if costs == "proposals" else found >= best


def test_what_the_proof_does_not_cover_is_refused():
    study = both_problems(failing_line(COSTS["linear"]))[0]
    table = study.table()
    table["line"]["stage"][0]["servers"] = 2
    for posed, message in (
        (Study(**table), "no metric 'throughput_gain'"),
        (study.with_sample(warmup=5), "sample.warmup"),
        (changed(study, constraint=[{"metric": "mean_system_time", "max": 5}]), "only targets"),
    ):
        with pytest.raises(InputError, match=message):
            solve(posed, **QUIETLY)
    with pytest.raises(
        InputError, match="Methods that do: deo, milp, benders-paper, benders-lp, continuous-improvement"
    ):
        solve(study, method="aha-ps1", **QUIETLY)


def test_an_unreachable_gain_exits_3_with_the_largest():
    study = changed(failing_line(COSTS["linear"]), constraint=[{"metric": "throughput_gain", "min": 9}])
    most = simulate(study, {d.name: 0.8 for d in build_model(study).decisions}, **QUIETLY).metrics[
        "throughput_gain"
    ]
    assert (
        f"{most:.6g}"
        in deo("solve", save(study), "--workers", 0, "--no-track", "--out", "run", code=3).stdout
    )
    assert verify("run", workers=0).valid


@pytest.mark.parametrize("costs", COSTS)
@pytest.mark.parametrize("options", [{}, {"step": 1, "rank": "gain"}, {"fixed_costs": False}])
def test_continuous_improvement_is_feasible_and_no_better(costs, options):
    least, most = both_problems(failing_line(COSTS[costs]))
    found = [
        solve(posed, method="continuous-improvement", options=options, **QUIETLY) for posed in (least, most)
    ]
    assert [result.status for result in found] == ["feasible"] * 2
    assert solve(least, **QUIETLY).lower_bound <= found[0].cost < 300
    assert 0 < found[1].cost <= 130 and value(found[1]) <= solve(most, **QUIETLY).upper_bound * (1 + 1e-9)


def test_resume_and_a_missing_cut():
    study = both_problems(failing_line(COSTS["charged"]))[0]
    assert solve(study, max_simulations=5, out="run", **QUIETLY).status == "feasible"
    result = resume("run", max_simulations=999, **QUIETLY)
    assert result.reused == 5 and result.design == solve(study, **QUIETLY).design
    certificate = json.loads(Path("run/certificate.json").read_text())
    Path("run/certificate.json").write_text(
        json.dumps(certificate | {"tangents": certificate["tangents"][:2]})
    )
    assert "a cut is missing" in verify("run", workers=0).reason


def test_the_bowl():
    design = solve(STUDIES / "downtime/bowl.toml", **QUIETLY).design
    assert [x > 0 for x in design.values()] == [False, True, True, True, False]


@pytest.mark.parametrize("costs", COSTS)
def test_the_papers_own_loop_finds_the_optimum_of_the_whole_milp(costs):
    for name, posed in zip(("least", "most"), both_problems(failing_line(COSTS[costs], 3)), strict=True):
        published = solve(posed, method="benders-paper", out=name, **QUIETLY)
        whole = solve(posed, method="milp", options={"certify": False}, **QUIETLY)
        assert published.status == "optimal" and verify(name, workers=0).valid
        assert value(published) == pytest.approx(value(whole), rel=2e-6)
