import json
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, all_designs, brute_force, changed, exponential, norm, run_on, with_targets
from scipy.optimize import linprog

from deo_dist import InputError, Study, frontier, resume, solve, verify
from deo_dist.methods.deo.campaign import Campaign
from deo_dist.methods.deo.planes import PlaneCutter
from deo_dist.methods.search import Search
from deo_dist.problem import Problem
from deo_dist.proof.path_cuts import least_on_box
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.local import InProcess

PATHS = {"cuts": "path"}


def stopping_line(seed, *, most=5, costs=(1, 1.5, 2), **sample):
    """Steady or random machines that fail, with some buffers fixed or unlimited, and sometimes arrivals."""
    rng = np.random.default_rng(seed)
    stages = []
    for _ in range(3):
        cost, least = float(rng.choice(costs)), int(rng.integers(0, 2))
        stages.append({"buffer_after": {"min": least, "max": most, "cost": cost}})
    stages.insert(rng.integers(0, 4), [{"buffer_after": 0}, {"buffer_after": 2}, {}][seed % 3])
    stages.append({})
    for stage in stages:
        mean = round(rng.uniform(0.7, 1.1), 1)
        stage["service"] = exponential(mean) if rng.random() < 0.25 else mean
        stage["failure"] = [{"uptime": exponential(12), "repair": exponential(3)}]
    line = {"stage": stages, "blocking": ["after", "before"][seed % 2]}
    if seed % 5 == 0:
        line["arrivals"] = exponential(1)
    return Study(
        line=line,
        sample={"jobs": 200, "seed": seed} | sample,
        constraint=[{"metric": "throughput", "min": 0.1}, {"metric": "throughput_gain", "min": 0}],
    )


def long_line():
    stage = {"service": 1, "buffer_after": {"max": 20}}
    stage["failure"] = [{"uptime": exponential(50), "repair": exponential(5)}]
    return Study(
        line={"stage": [stage] * 6}, sample={"jobs": 3000}, constraint=[{"metric": "throughput", "min": 0.77}]
    )


@pytest.mark.parametrize("seed", range(30))
def test_a_cut_holds_for_every_design_below_its_corner(seed):
    problem, rng = Problem(stopping_line(seed)), np.random.default_rng(seed)
    designs, _, metrics = all_designs(problem)
    designs = np.array(designs, float)
    rates = np.array([[found["throughput"], 1 + found["throughput_gain"]] for found in metrics])
    for corner, rate in zip(designs[::-11], rates[::-11], strict=True):
        below = (designs <= corner).all(axis=1)
        for aim in (corner * rng.random(3), rng.uniform(-20, 20, 3), corner):
            [planes] = problem.model.path_cuts(corner[None], aim[None], 0, problem.steered)
            bounds = planes[:, 0] + (corner - designs[below]) @ planes[:, 1:].T
            assert (bounds * rates[below] <= 1).all()
        assert 1 / planes[:, 0] == pytest.approx(rate, rel=1e-11)  # aimed at its corner, it is exact there


def test_a_cut_by_hand():
    # Machine 2 stops for 10 on part 1 and machine 1 on part 8. With b places the path through both stops
    # skips b parts, for a makespan of 29 - b. With 6 places it cannot take both, and takes one: 19.
    stops = [{"service": np.where(np.arange(8) == part, 11.0, 1.0)} for part in (7, 0)]
    line = {"stage": [stops[0] | {"buffer_after": {"max": 6}}, stops[1]]}
    model = Problem(Study(line=line, constraint=[{"metric": "throughput", "min": 0.1}])).model
    assert 8 / model.simulate(np.array([[0.0], [5], [6]]), 0)[:, 1] == pytest.approx([29, 24, 19])
    assert 8 * model.path_cuts(np.array([[5.0]]), np.zeros((1, 1)), 0, ["throughput"])[0, 0] == pytest.approx(
        [24, 1]
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_search_equals_brute_force(pool, seed):
    costs = [(1,), (1, 1.5, 2), (0, 1, np.pi)][seed // 8]
    study = stopping_line(seed, costs=costs, replicates=1 + seed % 3)
    metrics = [["throughput"], ["throughput_gain"], ["throughput", "throughput_gain"]][seed % 4 % 3]
    study = with_targets(study, np.random.default_rng(seed), metrics)
    problem = Problem(study)
    goal = {
        "maximize": "throughput",
        "budget": (problem.cost(problem.bottom) + problem.cost(problem.top)) / 2,
    }
    for posed in (study, changed(study, constraint=[], objective=goal), changed(study, objective=goal)):
        result, *_ = run_on(pool, posed, options=PATHS)
        best = brute_force(posed)
        assert result.status == ("infeasible" if best is None else "optimal")
        found = result.metrics["throughput"] if posed.objective and best else result.cost
        assert best is None or found == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_no_cut_discards_the_optimum(seed):
    """Without the walk, which finds most optima before any cut is made."""
    study = stopping_line(seed, most=9, costs=(0, 1, 1, 1.5, np.pi), replicates=1 + seed % 3)
    study = with_targets(study, np.random.default_rng(seed), ["throughput"])
    problem, least, pool = Problem(study), brute_force(study), InProcess()
    pool.load(problem.model)
    search = Search(Evaluator(problem, pool))
    cutter = PlaneCutter(problem)
    Campaign(search, cutter, 64).settle(cutter.front(least), 0)
    assert search.incumbent is None
    Campaign(search, cutter, 64).settle(cutter.front(least + problem.grain), 0)
    assert search.score == pytest.approx(least, rel=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_certificates_hold(seed):
    study = stopping_line(seed, most=8, costs=(0, 1, 1.5, np.pi), replicates=1 + seed % 2)
    study = with_targets(study, np.random.default_rng(seed), ["throughput_gain"])
    most = changed(study, constraint=[], objective={"maximize": "throughput", "budget": 12})
    for name, posed in (("least", study), ("most", most)):
        assert solve(posed, options=PATHS, out=name, **QUIETLY).status == "optimal"
        assert verify(name, workers=0).valid


def test_designs_that_tie_are_ruled_out_by_their_corner():
    # Only the first buffer matters, and beyond the budget; so the best designs tie in the other two.
    first = {"service": 1, "failure": [{"uptime": exponential(10), "repair": exponential(5)}]}
    stages = [
        stage | {"buffer_after": {"max": 30}} for stage in (first, first, {"service": 0}, {"service": 0})
    ]
    stages[0]["buffer_after"]["cost"] = 7
    study = Study(
        line={"stage": stages}, sample={"jobs": 500}, objective={"maximize": "throughput", "budget": 27}
    )
    result = solve(study, options=PATHS, out="run", **QUIETLY)
    assert result.status == "optimal" and result.design["s1.buffer_after"] == 3
    assert verify("run", workers=0).valid


def test_stoppages_get_path_cuts_and_need_far_fewer_simulations():
    chosen, corners = (solve(long_line(), options={"cuts": c}, **QUIETLY) for c in ("auto", "corner"))
    assert chosen.cost == corners.cost and 2 * chosen.simulations < corners.simulations
    stages = [{"service": exponential(1), "buffer_after": {"max": 9}}] * 4
    _, certificate, _ = run_on(InProcess(), changed(long_line(), line={"stage": stages}))
    assert certificate["infeasible"] and not certificate["path_cuts"]


def test_they_are_refused_where_they_do_not_hold():
    for study in (norm(3), long_line().with_sample(warmup=10)):
        with pytest.raises(InputError, match="cuts = path needs"):
            solve(study, options=PATHS, **QUIETLY)


def test_a_resumed_search_repeats_no_cut():
    whole = solve(long_line(), **QUIETLY)
    limit = whole.simulations - 40
    first = solve(long_line(), max_simulations=limit, out="run", **QUIETLY)
    assert first.status == "feasible" and first.lower_bound <= whole.cost
    assert "path_cuts" in Path("run/journal.jsonl").read_text()
    rest = resume("run", workers=0)
    errands = [json.loads(line).get("errand") for line in Path("run/journal.jsonl").read_text().splitlines()]
    assert len(set(filter(None, errands))) == len(list(filter(None, errands)))
    assert (rest.cost, rest.reused) == (whole.cost, limit) and rest.simulations < limit / 2
    assert verify("run", workers=0).valid


def everything(cuts):
    cuts[0]["boxes"] = [[[0] * 5, [20] * 5]]


def up_to_the_corner(cuts):
    for cut in cuts:
        cut["boxes"] = [[[0] * 5, cut["corner"]]]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda cuts: cuts.pop(len(cuts) // 2), "a cut is missing"),
        (everything, "does not rule out its box"),
        (up_to_the_corner, "does not rule out its box"),
        (lambda cuts: cuts[0].update(aim=[1]), "damaged"),
        (lambda cuts: cuts[0].update(aim=["a"] * 5), "damaged"),
        (lambda cuts: cuts[0].pop("boxes"), "damaged"),
    ],
)
def test_an_altered_certificate(damage, message):
    solve(long_line(), out="run", **QUIETLY)
    path = Path("run/certificate.json")
    certificate = json.loads(path.read_text())
    damage(certificate["path_cuts"])
    path.write_text(json.dumps(certificate))
    verdict = verify("run", workers=0)
    assert not verdict.valid and message in verdict.reason


@pytest.mark.parametrize("seed", range(20))
def test_the_checkers_bound_equals_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    low = rng.integers(0, 3, 4)
    high = low + rng.integers(0, 4, 4)
    corner, plane = high + rng.integers(0, 2, 4), rng.random(5)
    costs, money = rng.choice([0, 1, 2.5], 4), rng.uniform(0, 6)
    best = linprog(-plane[1:], [costs], [money + costs @ low], bounds=np.column_stack([low, high]))
    expected = plane[0] + plane[1:] @ (corner - best.x)
    assert least_on_box(plane[None], corner, low, high, costs, money) == pytest.approx([expected])


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_frontiers_points_share_path_cuts(seed):
    study = with_targets(stopping_line(seed, most=8), np.random.default_rng(seed), ["throughput"])
    least = study.constraint[0].min
    targets = [0.97 * least, least, least * (1 + 1e-10)]
    points = frontier(study, targets=targets, options={"cuts": "path"}, **QUIETLY).points
    for point in points:
        posed = changed(study, constraint=[{"metric": "throughput", "min": point["target"]}])
        assert point["cost"] == brute_force(posed) and verify(point["run_dir"], workers=0).valid
    before, last = (
        json.loads(Path(point["run_dir"], "certificate.json").read_text()) for point in points[1:]
    )
    assert last["path_cuts"] == before["path_cuts"] != []
    assert points[-1]["simulations"] == 0
