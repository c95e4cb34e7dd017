"""Judging answers over time, near misses and guarantees, where the right figures are known."""

import json
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY

import deo_dist as deo


def level(design, seed):
    """Its mean is x, so 50 is the least that reaches 50."""
    return {"level": design["x"] + 0.01 * np.random.default_rng(seed).normal()}


STUDY = {
    "simulator": {"function": level},
    "decisions": {"x": {"max": 100, "start": 100}},
    "constraint": [{"metric": "level", "min": 49.9}],
}


class Walk(deo.Method):
    path: tuple[int, ...]
    gap: float | None = None

    def solve(self, search):
        for x in self.path:
            search.values((x,), range(10))
            search.recommend((x,))
        if self.gap is not None:
            search.guarantee(0.9, self.gap)


def bench(paths, gap=None, **keys):
    methods = [{"name": Walk(path=path, gap=gap), "label": label} for label, path in paths.items()]
    experiment = {"study": STUDY, "method": methods, "max_replications": 40} | keys
    return deo.bench(experiment, **QUIETLY, **{"extend" if Path("b").exists() else "out": "b"})


def test_a_tolerance_lets_a_near_miss_outrank_the_largest_design():
    paths = {"idle": [100], "near": [49], "far": [30]}
    strict = bench(paths)
    assert [run["rank"] for run in strict.by_run] == [1, 2, 3]
    assert [run["missed_by"] for run in strict.by_run] == [
        None,
        *(pytest.approx(m / 49.9, 0.01) for m in (0.9, 19.9)),
    ]
    assert [run["rank"] for run in bench(paths, tolerance=0.02).by_run] == [2, 1, 3]
    deo.write_report("b", track=False)
    assert Path("b/figures/cost-against-miss.svg").exists()


def test_each_checkpoint_has_the_answer_of_that_moment_and_costs_the_method_nothing():
    paths = {"steady": [90, 75, 60, 50], "rash": [20, 55]}
    bench(paths)
    found = bench(paths, checkpoints=4)  # added afterwards, with no run repeated
    left = {label: [p["gap_left"] for p in found.by_checkpoint if p["method"] == label] for label in paths}
    assert left == {"steady": [1, 0.8, 0.5, 0.2, 0], "rash": [1, 1, 0.1, 0.1, 0.1]}
    assert [run["replications"] for run in found.by_run] == [40, 20]
    deo.write_report("b", track=False)
    assert Path("b/figures/solvability-on-fresh.svg").exists() and Path("b/checkpoints.csv").exists()
    assert json.loads(Path("b/result.json").read_text())["by_checkpoint"]


def test_guarantees_are_held_against_the_known_optimum():
    found = bench({"right": [52], "dear": [53], "short": [49]}, gap=2, optimum=50)
    assert [run["guarantee"] for run in found.by_run] == ["held", "broken", "broken"]
    assert (
        "Guarantees of dear at 90%, where the optimum is known: held 0, broken 1, undecided 0."
        in found.verdict
    )


def test_a_recommendation_that_breaks_a_sum_ranks_last():
    capped = STUDY | {"constraint": [*STUDY["constraint"], {"sum": {"x": 1}, "min": 60}]}
    assert [
        run["rank"] for run in bench({"cheat": [50], "fair": [70]}, study=capped, tolerance=0.5).by_run
    ] == [2, 1]
