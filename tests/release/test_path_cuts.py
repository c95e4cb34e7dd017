"""The planes in certificates of format 1."""

import shutil

import numpy as np
import pytest
from cases import ROOT, all_designs, edit, flaw, stopping_line
from scipy.optimize import linprog

from deo_dist import Study
from deo_dist.legacy.path_cuts import least_on_box
from deo_dist.legacy.path_planes import path_planes
from deo_dist.problem import Problem


@pytest.mark.parametrize("seed", range(30))
def test_a_cut_holds_for_every_design_below_its_corner(seed):
    problem, rng = Problem(stopping_line(seed)), np.random.default_rng(seed)
    designs, _, metrics = all_designs(problem)
    designs = np.array(designs, float)
    rates = np.array([found["throughput"] for found in metrics])
    for corner, rate in zip(designs[::-11], rates[::-11], strict=True):
        below = (designs <= corner).all(axis=1)
        for aim in (corner * rng.random(3), rng.uniform(-20, 20, 3), corner):
            [plane] = path_planes(problem.model, corner[None], aim[None], 0)
            bounds = plane[0] + (corner - designs[below]) @ plane[1:]
            assert (bounds * rates[below] <= 1).all()
        assert 1 / plane[0] == pytest.approx(rate, rel=1e-11)  # a plane aimed at its corner is exact there


def test_a_cut_by_hand():
    # Machine 2 stops for 10 on part 1 and machine 1 on part 8. With b places the path through both stops
    # skips b parts, for a makespan of 29 - b. With 6 places it cannot take both, and takes one: 19.
    stops = [{"service": np.where(np.arange(8) == part, 11.0, 1.0)} for part in (7, 0)]
    line = {"stage": [stops[0] | {"buffer_after": {"max": 6}}, stops[1]]}
    model = Problem(Study(line=line, constraint=[{"metric": "throughput", "min": 0.1}])).model
    assert 8 / model.simulate(np.array([[0.0], [5], [6]]), 0)[:, 1] == pytest.approx([29, 24, 19])
    assert 8 * path_planes(model, np.array([[5.0]]), np.zeros((1, 1)), 0)[0] == pytest.approx([24, 1])


def everything(cuts):
    cuts[0]["boxes"] = [[[0] * 3, [6] * 3]]


def up_to_the_corner(cuts):
    for cut in cuts:
        cut["boxes"] = [[[0] * 3, cut["corner"]]]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda cuts: cuts.pop(len(cuts) // 2), "a cut is missing"),
        (everything, "does not rule out its box"),
        (up_to_the_corner, "does not rule out its box"),
        (lambda cuts: cuts[0].update(aim=[1]), "damaged"),
        (lambda cuts: cuts[0].update(aim=["a"] * 3), "damaged"),
        (lambda cuts: cuts[0].pop("boxes"), "damaged"),
    ],
)
def test_an_altered_certificate(damage, message):
    shutil.copytree(ROOT / "tests/release/format-1/runs/path-cuts", "run")
    edit("certificate.json", lambda certificate: damage(certificate["path_cuts"]))
    assert message in flaw()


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
