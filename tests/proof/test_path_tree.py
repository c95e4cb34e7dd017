import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import (
    QUIETLY,
    brute_force,
    changed,
    edit,
    exponential,
    flaw,
    norm,
    run_on,
    stopping_line,
    with_targets,
)

from deo_dist import InputError, Study, frontier, resume, solve, verify
from deo_dist.methods.deo import chain
from deo_dist.methods.deo.path_cuts import PathCuts
from deo_dist.methods.search import Search
from deo_dist.problem import Problem
from deo_dist.proof.path_tree import least_sum
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.local import InProcess

PATHS = {"cuts": "path"}


def long_line():
    stage = {"service": 1, "buffer_after": {"max": 20}}
    stage["failure"] = [{"uptime": exponential(50), "repair": exponential(5)}]
    return Study(
        line={"stage": [stage] * 6}, sample={"jobs": 3000}, constraint=[{"metric": "throughput", "min": 0.77}]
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
    """Skip the local search, which would find most optima before any cut is made."""
    study = stopping_line(seed, most=9, costs=(0, 1, 1, 1.5, np.pi), replicates=1 + seed % 3)
    study = with_targets(study, np.random.default_rng(seed), ["throughput"])
    problem, least, pool = Problem(study), brute_force(study), InProcess()
    pool.load(problem.model)
    search = Search(Evaluator(problem, pool))
    cuts = PathCuts(search, 64)
    cuts.cover_boxes_below(least, 0)
    assert search.incumbent is None
    cuts.cover_boxes_below(least + problem.grain, 0)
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
    assert certificate["infeasible"] and not certificate["path_trees"]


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
    subtasks = [json.loads(line).get("errand") for line in Path("run/journal.jsonl").read_text().splitlines()]
    assert len(set(filter(None, subtasks))) == len(list(filter(None, subtasks)))
    assert (rest.cost, rest.reused) == (whole.cost, limit) and rest.simulations < limit / 2
    assert verify("run", workers=0).valid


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
    assert last["path_trees"] == before["path_trees"] != []
    assert points[-1]["simulations"] == 0


def first(steps, by):
    return next(step for step in steps if step.get("by") == by and step["kept"])


def close_at_once(steps, by, **keys):
    steps[1:] = [{"by": by, "kept": None, "aim": steps[1]["aim"], "price": 0} | keys]


def shave_more(steps):
    """Make the first path that narrows a box claim one more total, and cut off its subtree."""
    step = first(steps, "path")
    step["kept"] = [step["kept"][0], step["kept"][0]]
    steps[steps.index(step) + 1 :] = [{"by": "corner", "kept": None}] * waiting_after(steps, step)


def waiting_after(steps, last):
    taken = steps[: steps.index(last) + 1]
    return 1 + sum(1 if "split" in step else -(step["kept"] is None) for step in taken)


@pytest.fixture(scope="module")
def proven(tmp_path_factory):
    return solve(long_line(), out=tmp_path_factory.mktemp("proven") / "run", **QUIETLY).run_dir


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda steps: steps.pop(), "a cut is missing"),
        (lambda steps: steps.clear(), "a cut is missing"),
        (lambda steps: steps.append(steps[-1]), "does not fit its box"),
        (lambda steps: steps.insert(0, {"split": [-1, 0]}), "damaged"),
        (lambda steps: steps.insert(0, {"split": [0, 20]}), "does not fit its box"),
        (lambda steps: steps[0].update(kept=[[-1] * 5, [9] * 5]), "damaged"),
        (lambda steps: close_at_once(steps, "path"), "the path does not rule out"),
        (lambda steps: close_at_once(steps, "path", price=1e99), "the path does not rule out"),
        (lambda steps: close_at_once(steps, "path", price=1e300), "damaged"),
        (lambda steps: close_at_once(steps, "cost"), "the cost does not rule out"),
        (lambda steps: close_at_once(steps, "corner"), "listed as infeasible"),
        (shave_more, "the path does not rule out"),
        (lambda steps: close_at_once(steps, "path", price=-1), "damaged"),
        (lambda steps: close_at_once(steps, "path", aim=[1]), "damaged"),
        (lambda steps: close_at_once(steps, "path", aim=["a"] * 5), "damaged"),
        (lambda steps: close_at_once(steps, "luck"), "damaged"),
        (lambda steps: steps[0].update(kept=[[0.5] * 5] * 2), "damaged"),
        (lambda steps: steps[0].pop("kept"), "damaged"),
    ],
)
def test_an_altered_certificate(proven, damage, message):
    shutil.copytree(proven, "run")
    edit("certificate.json", lambda certificate: damage(*certificate["path_trees"]))
    assert message in flaw()


@pytest.mark.parametrize("seed", range(40))
def test_both_least_sums_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    spans = rng.integers(0, 8, 4)
    box = np.sort(rng.integers(0, spans.cumsum() + 1, (4, 4)), axis=0)[[0, -1]]
    tables = rng.normal(size=(4, (box[1] - box[0]).max() + 1))
    totals = np.array(list(itertools.product(*(range(span + 1) for span in spans)))).cumsum(axis=1)
    entries = totals[((box[0] <= totals) & (totals <= box[1])).all(axis=1)] - box[0]
    sums, through = tables[range(4), entries].sum(axis=1), np.full(tables.shape, np.inf)
    np.minimum.at(through, (range(4), entries), sums[:, None])
    assert chain.least_through(tables, box, spans) == pytest.approx(through)
    assert least_sum(tables, box[0], box, spans) == pytest.approx(sums.min(initial=np.inf))
    if len(sums):
        assert (chain.best_totals(tables, box, spans) == box[0] + entries[sums.argmin()]).all()
