import numpy as np
import pytest
from cases import QUIETLY, STUDIES, all_designs, brute_force, changed, exponential, run_on, with_targets

from deo_dist import InputError, Study, load_study, simulate, solve, verify
from deo_dist.methods.baselines import time_buffer_lp
from deo_dist.models.build import build_model
from deo_dist.numerics.milp import Program
from deo_dist.problem import Problem


def saturated(means, buffers, jobs=1_000_000, **keys):
    stages = [
        {"service": exponential(m), "buffer_after": b} for m, b in zip(means, [*buffers, 0], strict=True)
    ]
    return Study(line={"stage": stages}, sample={"jobs": jobs}, **keys)


def random_buffers(seed, *, jobs=200, servers=False, most=6, **sample):
    rng = np.random.default_rng(seed)
    stages = []
    for j in range(3 if servers else rng.integers(3, 5)):
        stage = {"service": exponential(rng.uniform(0.7, 1.3))}
        stage["buffer_after"] = {"max": most, "cost": float(rng.choice([1, 1.5, 2]))}
        if servers and j == seed % 3:
            stage["servers"] = {"max": 2, "cost": 2}
        if rng.random() < 0.5:
            stage["failure"] = [{"uptime": exponential(10), "repair": exponential(2)}]
        stages.append(stage)
    line = {"stage": stages, "blocking": ["after", "before"][seed % 2]}
    return with_targets(Study(line=line, sample={"jobs": jobs, "seed": seed} | sample), rng, ["throughput"])


def within_budget(study, share=0.4):
    problem = Problem(study)
    return changed(
        study,
        constraint=[],
        objective={"maximize": "throughput", "budget": share * problem.cost(problem.top)},
    )


def value(result):
    return result.cost if result.objective == "cost" else result.metrics[result.objective]


MARKOV = {
    0: (0.6667, 0.5641, 0.5148, 0.4858),
    1: (0.75, 0.6705, 0.6312, 0.6076),
    2: (0.8, 0.734, 0.7007, 0.6805),
}


@pytest.mark.parametrize(
    ("means", "buffers", "exact"),
    [([1] * n, [b] * (n - 1), rates[n - 2]) for b, rates in MARKOV.items() for n in (2, 3, 4, 5)]
    + [([1.08, 0.84, 1.08], [0, 0], 0.56717), ([1 / 6, 1 / 7, 1 / 7], [11, 7], 5.776122)],
)
def test_throughput_equals_the_markov_chain(means, buffers, exact):
    model = build_model(saturated(means, buffers))
    assert model.simulate(np.empty((1, 0)), 0)[0, 1] == pytest.approx(exact, rel=0.003)


def test_the_known_best_use_of_five_places():
    study = saturated([1] * 5, [{"max": 5}] * 4, 500_000, objective={"maximize": "throughput", "budget": 5})
    result = solve(study, **QUIETLY)
    assert list(result.design.values()) in ([1, 1, 2, 1], [1, 2, 1, 1]) and result.status == "optimal"
    assert result.lower_bound == result.upper_bound == pytest.approx(0.6275, rel=0.003)


def test_failures_count_working_time_only():
    # Failures after 3 and 6 units of work strike parts 2 and 4, however long the machine idles.
    stage = {"service": 2, "failure": [{"uptime": 3, "repair": 10}]}
    model = build_model(Study(line={"arrivals": 100, "stage": [stage]}, sample={"jobs": 4}))
    assert model.history(np.empty(0), 0).departures.tolist() == [[102, 212, 302, 412]]


def test_an_unreliable_machine_runs_at_its_availability():
    modes = [
        {"name": "a", "uptime": exponential(0.5), "repair": 0.1},
        {"name": "b", "uptime": exponential(50), "repair": 5},
    ]
    result = simulate(Study(line={"stage": [{"service": 1, "failure": modes}]}), **QUIETLY)
    assert result.metrics["throughput"] == pytest.approx(1 / (1 + 0.1 / 0.5 + 5 / 50), rel=0.01)


@pytest.mark.parametrize("seed", range(16))
def test_deo_equals_brute_force_under_both_objectives(pool, seed):
    study = random_buffers(seed, servers=seed % 4 > 1, replicates=1 + seed % 3, warmup=40 * (seed >= 8))
    for posed in (
        study,
        within_budget(study),
        changed(within_budget(study, 0.3), constraint=study.constraint),
    ):
        result, *_ = run_on(pool, posed)
        best = brute_force(posed)
        assert result.status == ("infeasible" if best is None else "optimal")
        assert best is None or value(result) == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("method", ["deo", "enumeration"])
@pytest.mark.parametrize("seed", range(6))
def test_certificates_hold_with_a_warm_up_and_a_budget(seed, method):
    study = random_buffers(seed, warmup=40 * (seed % 2))
    for name, posed in (("least", study), ("most", within_budget(study))):
        assert value(solve(posed, method=method, out=name, **QUIETLY)) == pytest.approx(brute_force(posed))
        assert verify(name, workers=0).valid


@pytest.mark.parametrize("cuts", ["corner", "path"])
@pytest.mark.parametrize("costs", [(0.7, 0.1), (np.pi, 1.2), (np.e, 1.2)])
def test_a_budget_buys_a_design_of_just_that_cost(costs, cuts):
    buffers = [{"max": 1, "cost": cost} for cost in costs]
    study = saturated([1] * 3, buffers, 500, objective={"maximize": "throughput", "budget": sum(costs)})
    result = solve(study, options={"cuts": cuts}, out="run", **QUIETLY)
    assert list(result.design.values()) == [1, 1] and verify("run", workers=0).valid


def test_the_warm_up_bound_holds_where_monotonicity_fails():
    problem = Problem(random_buffers(0, jobs=60, warmup=30, most=3))
    designs = np.array(all_designs(problem)[0])
    values = problem.model.simulate(designs.astype(float), 0)
    below = (designs[:, None] <= designs[None]).all(axis=2)
    assert (below & (values[:, None, 1] > values[None, :, 1])).any()
    for low, high in zip(*np.nonzero(below), strict=True):
        bound = problem.model.best_case("throughput", values[[low]], values[[high]])
        assert values[below[low] & below[:, high], 1].max() <= bound


def test_a_gain_is_measured_from_the_smallest_design():
    study = changed(random_buffers(1), constraint=[{"metric": "throughput_gain", "min": 0.2}])
    result, base = solve(study, **QUIETLY), simulate(study, **QUIETLY).metrics["throughput"]
    assert result.cost == brute_force(
        changed(study, constraint=[{"metric": "throughput", "min": 1.2 * base}])
    )


@pytest.mark.parametrize("seed", range(8))
def test_milp_equals_brute_force(seed):
    study = random_buffers(seed, jobs=8 if seed >= 4 else 40, servers=seed >= 4, most=3)
    posed = [study, within_budget(study)]
    if seed % 2:
        open_line = changed(study, line=study.table()["line"] | {"arrivals": exponential(1)})
        posed.append(with_targets(open_line, np.random.default_rng(seed), ["mean_system_time"]))
    for each in posed:
        result = solve(each, method="milp", options={"certify": False}, **QUIETLY)
        assert result.status == "optimal" and value(result) == pytest.approx(brute_force(each), rel=1e-9)
    solve(study, method="milp", out="run", **QUIETLY)
    assert verify("run", workers=0).valid


@pytest.mark.parametrize("seed", range(6))
def test_milp_meets_a_throughput_after_a_warm_up(seed):
    study = random_buffers(seed, jobs=40, warmup=15, most=3)
    result = solve(study, method="milp", options={"certify": False}, out="run", **QUIETLY)
    assert result.status == "optimal" and result.cost == pytest.approx(brute_force(study))
    assert verify("run", workers=0).valid and not any("was wrong" in note for note in result.notes)


def test_a_large_milp_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"about [\d,]{9,} rows"):
        solve(STUDIES / "buffers/line-c.toml", method="milp", **QUIETLY)


@pytest.mark.parametrize("method", ["deo-paper", "benders-approx", "aha-ps1", "optuna", "time-buffer"])
def test_the_baselines_allocate_buffers(method):
    study = random_buffers(3)
    result = solve(study, method=method, max_simulations=60 if method == "optuna" else None, **QUIETLY)
    assert result.metrics["throughput"] >= study.constraint[0].min
    assert (
        result.cost == brute_force(study) if result.status == "optimal" else result.cost >= brute_force(study)
    )
    assert (result.status == "optimal") == (method in ("deo-paper", "time-buffer"))


@pytest.mark.parametrize("warmup", [0, 20])
def test_time_buffers_by_longest_path_equal_the_lp(warmup):
    rng = np.random.default_rng(warmup)
    arrivals, times, buffers = np.zeros(100), rng.exponential(1, (3, 100)), rng.uniform(0, 2, (2, 4))
    program = Program()
    y = time_buffer_lp.add_model(
        program, arrivals, times, program.columns(8, buffers.ravel(), buffers.ravel()).reshape(2, 4)
    )
    program.set_costs(y.ravel(), 1)
    assert program.solve().values[y] == pytest.approx(
        time_buffer_lp.longest_path(arrivals, times, buffers, 0)[0]
    )

    problem = arrivals, times, np.array([1.0, 2.0]), 8, (100 - warmup) / 0.65, warmup
    by_cuts, by_lp = (
        time_buffer_lp.cheapest(*problem, whole_lp=whole).sum(axis=1) @ [1, 2] for whole in (False, True)
    )
    assert by_lp > 1 and by_cuts == pytest.approx(by_lp, rel=1e-4)


@pytest.mark.slow
def test_alfieri_and_mattas_tables_2_and_3():
    study = load_study(STUDIES / "buffers/steady-state.toml")
    results = [solve(study, method="time-buffer", seed=seed, **QUIETLY) for seed in range(1, 11)]
    assert all(result.status == "optimal" for result in results)
    # The paper's lower bounds are c = (1, 1) on all its samples; Theorem 2 can give 2 on an odd one.
    assert sum(result.details["lower"] == [0, 0] for result in results) >= 9

    def mean(measure):
        return np.mean([measure(result) for result in results])

    # Each range is that of the paper's ten samples.
    assert 10 <= mean(lambda r: r.cost) <= 13
    assert 2.63 <= np.median([result.details["throughput_lower"] for result in results]) <= 2.69
    assert 5.78 <= mean(lambda r: r.details["throughput_upper"]) <= 5.98
    assert 6.5 <= mean(lambda r: sum(r.details["time_buffers"])) <= 10.4
    assert 23 <= mean(lambda r: sum(r.details["upper"]) + 2) <= 37
