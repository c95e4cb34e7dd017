import numpy as np
import pytest
from cases import all_designs, stopping_line

from deo_dist import Study
from deo_dist.problem import Problem


@pytest.mark.parametrize("seed", range(30))
def test_the_tables_hold_for_every_design_in_the_box(seed):
    problem, rng = Problem(stopping_line(seed)), np.random.default_rng(seed)
    designs, _, metrics = all_designs(problem)
    least = np.array(problem.bottom, float)
    totals = (np.array(designs) - least).cumsum(axis=1).astype(int)
    paces = np.array([1 / found["throughput"] for found in metrics])
    for _ in range(10):
        some = totals[rng.integers(len(totals), size=3)]
        low, high = some.min(axis=0), some.max(axis=0)
        inside = ((low <= totals) & (totals <= high)).all(axis=1)
        boxes = [(low, high, aim) for aim in (low, high, rng.uniform(low, high), rng.uniform(-20, 20, 3))]
        *wide, point = problem.model.path_tables(least, np.array([*boxes, [some[0]] * 3], float), 0)
        for tables in wide:
            assert (tables.paces[range(3), totals[inside] - low].sum(axis=1) <= paces[inside]).all()
        assert point.paces.sum() == pytest.approx(paces[(totals == some[0]).all(axis=1)][0], rel=1e-11)


def test_tables_by_hand():
    # Machine 3 stops for 10 on part 1, and machine 1 on part 8. With b places in all, the path through both
    # stops skips b + 1 parts, for a makespan of 30 - b, wherever the places are.
    first, last = ({"service": np.where(np.arange(8) == part, 11.0, 1.0)} for part in (7, 0))
    buffer = {"buffer_after": {"max": 4}}
    line = {"stage": [first | buffer, {"service": 1} | buffer, last]}
    model = Problem(Study(line=line, constraint=[{"metric": "throughput", "min": 0.1}])).model
    assert 8 / model.simulate(np.array([[0.0, 0], [4, 0], [1, 3]]), 0)[:, 1] == pytest.approx([30, 26, 26])
    [tables] = model.path_tables(np.zeros(2), np.array([[[0.0, 0], [4, 4], [2, 4]]]), 0)
    assert 8 * (tables.paces[0, :, None] + tables.paces[1]) == pytest.approx(
        np.tile(30 - np.arange(5), (5, 1))
    )
