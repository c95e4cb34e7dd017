import json
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, STUDIES, changed, deo, exponential, run_on, save

from deo_dist import InputError, Study, bottleneck, load_study, resume, simulate, solve, verify, write_report
from deo_dist.commands.bottleneck import arrow_method
from deo_dist.milp import Program
from deo_dist.models.build import build_model

TRIANGLE = {"dist": "triangular", "low": 1, "mode": 2, "high": 9}
COSTS = {
    "linear": {"max": 0.8, "unit_cost": 100},
    "charged": {"max": 0.8, "unit_cost": 100, "fixed_cost": 10},
    "piecewise": {"points": [[0.2, 30], [0.5, 45], [0.8, 90]], "fixed_cost": 5},
    "proposals": {"proposals": [[0.3, 25], [0.8, 85]]},
}


def line(reduce, seed=1, jobs=150, blocking="after", **sample):
    rng = np.random.default_rng(seed)
    stages = [
        {
            "service": exponential(1) if j == 1 else rng.uniform(0.8, 1.2),
            "buffer_after": int(rng.integers(0, 3)),
            "failure": [
                {"name": name, "uptime": exponential(uptime), "repair": TRIANGLE}
                | ({"reduce": reduce} if reduce else {})
                for name, uptime in (("jam", rng.uniform(2, 9)), ("wear", 20))[: 1 + j % 2]
            ],
        }
        for j in range(3)
    ]
    return Study(line={"stage": stages, "blocking": blocking}, sample={"jobs": jobs, "seed": seed} | sample)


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
    study = line(COSTS[costs] | {"kind": kind}, seed, blocking=["after", "before"][seed % 2])
    for name, posed in zip(("least", "most"), both_problems(study), strict=True):
        ours = solve(posed, out=name, **QUIETLY)
        whole = solve(posed, method="milp", options={"certify": False}, **QUIETLY)
        assert ours.status == whole.status == "optimal"
        assert value(ours) == pytest.approx(value(whole), rel=2e-6)
        assert simulate(posed, ours.design, **QUIETLY).feasible and verify(name, workers=0).valid


@pytest.mark.parametrize("costs", ["charged", "proposals"])
def test_the_mean_over_replicates(pool, costs):
    for posed in both_problems(line(COSTS[costs], replicates=3, jobs=60)):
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


@pytest.mark.parametrize("blocking", ["after", "before"])
@pytest.mark.parametrize("seed", range(5))
def test_slopes_equal_the_lps_duals(seed, blocking):
    model = build_model(line(COSTS["linear"], seed, blocking=blocking))
    design = np.random.default_rng(seed).uniform(0, 0.8, 4)
    program = Program()
    x = program.columns(4, design, design)
    program.set_costs(model.add_events(program, x, 0).departures[-1, -1:], 1)
    makespan = program.solve().bound
    values, [slopes] = model.differentiate(design, 0, ["throughput"])
    assert values[1] == pytest.approx(150 / makespan)
    assert slopes == pytest.approx(-150 / makespan**2 * program.reduced_costs()[x], abs=1e-10)


@pytest.mark.parametrize("arrivals", [{}, {"arrivals": exponential(3)}])
def test_with_no_reduction_it_is_the_ordinary_line(arrivals):
    plain, reducible = (
        changed(s, line=s.table()["line"] | arrivals) for s in (line(None), line(COSTS["linear"]))
    )
    expected, found = simulate(plain, **QUIETLY), simulate(reducible, **QUIETLY)
    for metric in ("mean_system_time", "throughput"):
        assert found.metrics[metric] == pytest.approx(expected.metrics[metric])
    for column in ("waiting", "blocking"):
        assert found.stages[column].to_list() == pytest.approx(expected.stages[column].to_list())


@pytest.mark.parametrize(
    ("reduce", "repairs"),
    [
        ({"kind": "shift"}, 1.5 + 3.5),
        ({"kind": "scale"}, 2 + 3),
        ({"kind": "combination"}, 1 + 2),
        ({"kind": "combination", "shift": 1}, 1.5 + 2.5),
    ],
)
def test_each_reduction_by_hand(reduce, repairs):
    # Both failures, with repairs of 2 and 4, strike the one part.
    failure = {"name": "jam", "uptime": [1, 1, 9], "repair": [2, 4], "reduce": reduce | {"max": 1}}
    study = Study(line={"stage": [{"service": 3, "failure": [failure]}]}, sample={"jobs": 1})
    assert simulate(study, {"s1.jam": 0.5}, **QUIETLY).metrics["mean_system_time"] == 3 + repairs


@pytest.mark.parametrize(
    ("reduce", "message"),
    [
        ({"kind": "shift", "max": 1.5}, "1.5 off a repair of 1"),
        ({"kind": "scale", "max": 1.5}, "at most 1"),
        ({"kind": "combination", "max": 0.8, "shift": 2}, "1.6 off a repair of 1"),
        ({"max": 0.5, "floor": 3}, "above the shortest repair"),
        ({"points": [[0.5, 10], [0.4, 20]]}, "must rise"),
        ({"unit_cost": 1}, "give either max"),
    ],
)
def test_reductions_that_cannot_be(reduce, message):
    with pytest.raises(InputError, match=message):
        simulate(line(reduce), **QUIETLY)


def test_what_the_proof_does_not_cover_is_refused():
    study = both_problems(line(COSTS["linear"]))[0]
    table = study.table()
    table["line"]["stage"][0]["servers"] = 2
    for posed, message in (
        (Study(**table), "needs one server"),
        (study.with_sample(warmup=5), "sample.warmup"),
        (changed(study, constraint=[{"metric": "mean_system_time", "max": 5}]), "only targets"),
    ):
        with pytest.raises(InputError, match=message):
            solve(posed, **QUIETLY)
    with pytest.raises(InputError, match="Methods that do: deo, milp, benders-lp, continuous-improvement"):
        solve(study, method="aha-ps1", **QUIETLY)


def test_an_unreachable_gain_exits_3_with_the_largest():
    study = changed(line(COSTS["linear"]), constraint=[{"metric": "throughput_gain", "min": 9}])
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
    least, most = both_problems(line(COSTS[costs]))
    found = [
        solve(posed, method="continuous-improvement", options=options, **QUIETLY) for posed in (least, most)
    ]
    assert [result.status for result in found] == ["feasible"] * 2
    assert solve(least, **QUIETLY).lower_bound <= found[0].cost < 300
    assert 0 < found[1].cost <= 130 and value(found[1]) <= solve(most, **QUIETLY).upper_bound * (1 + 1e-9)


def test_resume_and_a_missing_cut():
    study = both_problems(line(COSTS["charged"]))[0]
    assert solve(study, max_simulations=5, out="run", **QUIETLY).status == "feasible"
    result = resume("run", max_simulations=999, **QUIETLY)
    assert result.reused == 5 and result.design == solve(study, **QUIETLY).design
    certificate = json.loads(Path("run/certificate.json").read_text())
    Path("run/certificate.json").write_text(
        json.dumps(certificate | {"tangents": certificate["tangents"][:2]})
    )
    assert "a cut is missing" in verify("run", workers=0).reason


def test_the_bottleneck_ranking_equals_finite_differences():
    ranked = bottleneck(line(None, jobs=3000), replicates=1, **QUIETLY)
    study = line({"max": 1, "floor": 0}, jobs=3000)
    model, base, gains = build_model(study), simulate(study, **QUIETLY).metrics["throughput"], {}
    for mode in model.sample.modes:
        repair = model.sample.failures(mode, model.sample.work(mode.stage, 0), 0)[1].mean()
        gains[mode.name] = (simulate(study, {mode.name: 1e-7}, **QUIETLY).metrics["throughput"] - base) / (
            1e-7 * repair
        )
    assert ranked.modes["mode"].to_list() == sorted(gains, key=gains.get, reverse=True)
    assert ranked.modes["sensitivity"].to_list() == pytest.approx(
        sorted(gains.values(), reverse=True), rel=1e-4
    )


def test_line_b_picks_machine_21():
    study = load_study(STUDIES / "downtime/line-b.toml").with_sample(jobs=100_000)
    assert [name for name, x in solve(study, **QUIETLY).design.items() if x] == ["s21.failure"]
    ranked = deo("bottleneck", save(study), "--workers", 0, "--no-track", "--out", "run", "--json").json
    assert (ranked["bottleneck"], ranked["tied"], ranked["arrow_method"][0]) == ("s21", [], "s21")
    assert (
        "The bottleneck is s21." in write_report("run").read_text()
        and Path("run/figures/bottlenecks.pdf").exists()
    )


def test_twins_cannot_be_told_apart():
    stage = {
        "count": 2,
        "service": 1,
        "buffer_after": 3,
        "failure": [{"uptime": exponential(30), "repair": TRIANGLE}],
    }
    ranked = bottleneck(Study(line={"stage": [stage]}, sample={"jobs": 5000}), **QUIETLY)
    assert {ranked.bottleneck, *ranked.tied} == {"s1", "s2"}


def test_the_bowl():
    design = solve(STUDIES / "downtime/bowl.toml", **QUIETLY).design
    assert [x > 0 for x in design.values()] == [False, True, True, True, False]


def test_the_arrow_method_by_hand():
    shares = [("a", 0.3, 0), ("b", 0.1, 0.1), ("c", 0.25, 0.2), ("d", 0, 0.2)]
    assert arrow_method([dict(zip(("stage", "blocked", "starved"), row, strict=True)) for row in shares]) == [
        "b",
        "d",
    ]
