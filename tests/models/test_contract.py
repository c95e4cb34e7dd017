"""What the rest of the package relies on, for every kind of model. A new model adds a line to STUDIES."""

import itertools
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from cases import COSTS, QUIETLY, changed, exponential, failing_line, norm, run_on
from cases import STUDIES as SHIPPED

from deo_dist import Study, load_study, solve, verify
from deo_dist.models import capabilities
from deo_dist.problem import Problem
from deo_dist.runtime.local import InProcess


def clerks(design, seed):
    work = np.random.default_rng(seed).uniform(4, 5)
    return {"wait": work / design["day"] + 2 / design["night"]}


def buffers(**sample):
    stage = {"count": 3, "service": exponential(1), "buffer_after": {"max": 5}}
    limit = {"metric": "throughput", "min": 0.66}
    return Study(line={"stage": [stage]}, sample={"jobs": 200} | sample, constraint=[limit])


STUDIES = {
    "servers": lambda: norm(3, jobs=200),
    "buffers": buffers,
    "warmed buffers": lambda: buffers(warmup=50),
    "downtime": lambda: changed(
        failing_line(COSTS["charged"]), constraint=[{"metric": "throughput_gain", "min": 0.1}]
    ),
    "events": lambda: load_study(SHIPPED / "events/ggm.toml").with_sample(jobs=200),
    "network": lambda: load_study(SHIPPED / "networks/cafe.toml").with_sample(jobs=300),
    "classes": lambda: load_study(SHIPPED / "networks/clinic.toml").with_sample(jobs=300),
    "simulator": lambda: Study(
        simulator={"function": clerks, "monotone": True},
        decisions={name: {"min": 1, "max": 6} for name in ("day", "night")},
        constraint=[{"metric": "wait", "max": 2}],
    ),
}


@pytest.fixture(params=STUDIES)
def problem(request):
    return Problem(STUDIES[request.param]().with_sample(replicates=2))


def designs_of(problem, count=9):
    """The smallest design, the largest, and some between."""
    shares = np.random.default_rng(1).random((count, len(problem.bottom)))
    shares[0], shares[-1] = 0, 1
    designs = problem.bottom + shares * np.subtract(problem.top, problem.bottom)
    return designs if problem.reductions else designs.round()


def test_a_result_depends_only_on_the_design_and_the_replicate(problem):
    designs, model = designs_of(problem), problem.model
    sent = pickle.loads(pickle.dumps(model))
    together = model.simulate(designs, 1)
    assert together.shape == (len(designs), len(model.metrics)) and not np.isnan(together).any()
    sent.warm_up()
    for design, expected in zip(designs[::-1], together[::-1], strict=True):
        sent.simulate(design[None], 10**6)
        assert sent.simulate(design[None], 1)[0].tolist() == expected.tolist()


def test_nothing_is_left_to_compile_after_the_warm_up(problem):
    code = """
import pickle, sys
from numba.core import event

model, design = pickle.load(sys.stdin.buffer)
model.warm_up()
with event.install_recorder("numba:compiler_lock") as recorder:
    model.simulate(design[None], 0)
    model.describe(design, 0)
sys.exit(len(recorder.buffer))
"""
    sent = pickle.dumps((problem.model, designs_of(problem)[-1]))
    subprocess.run(
        [sys.executable, "-c", code],
        input=sent,
        check=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )


def test_replicates_and_seeds_differ(problem):
    other = Problem(problem.study.with_sample(seed=99)).model
    runs = [problem.model.simulate(designs_of(problem), r) for r in (0, 1)]
    runs.append(other.simulate(designs_of(problem), 0))
    assert problem.random and len({run.tobytes() for run in runs}) == 3


def test_a_best_case_is_never_beaten_inside_its_box(problem):
    def outcome(design):
        values = [problem.model.simulate(design[None], replicate)[0] for replicate in range(2)]
        return problem.outcome(tuple(design), np.array(values))

    bounded = [(m, sense) for m in problem.model.metrics for sense in (1, -1) if problem.bounded(m, sense)]
    assert bounded or not problem.provable
    for inside, other in itertools.combinations(designs_of(problem), 2):
        low, high = outcome(np.minimum(inside, other)), outcome(np.maximum(inside, other))
        for metric, sense in bounded:
            assert sense * problem.best_case(metric, low, high) >= sense * outcome(inside).metrics[metric]


def test_a_gradient_comes_with_the_same_metrics(problem):
    if not (model := problem.model.offers(capabilities.Differentiable)):
        pytest.skip("it has no gradient")
    for design in designs_of(problem):
        values, slopes = model.differentiate(design, 0, problem.target_metrics)
        assert values.tolist() == problem.model.simulate(design[None], 0)[0].tolist()
        assert slopes.shape == (len(problem.target_metrics), len(design)) and np.isfinite(slopes).all()


def test_descriptions_line_up_across_replicates(problem):
    first, second = (
        problem.model.describe(designs_of(problem)[-1], replicate).tables for replicate in (0, 1)
    )
    assert first.keys() == second.keys()
    for name in first:
        assert [list(row) for row in first[name]] == [list(row) for row in second[name]]


def test_it_is_solved_alike_on_any_pool(problem, pool):
    result, certificate, _ = run_on(pool, problem.study)
    expected, expected_certificate, _ = run_on(InProcess(), problem.study)
    assert result.design and (result.design, certificate) == (expected.design, expected_certificate)


def test_a_proof_verifies(problem):
    result = solve(problem.study, **QUIETLY)
    assert result.status == "optimal" or not problem.provable
    assert verify(result.run_dir, workers=0).valid == (result.status == "optimal")
