"""`deo` where no cut is valid, on functions whose optima are known by construction."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, STUDIES, Memory, run_on
from landscapes import bowl, bumps, noisy_bowl, quiet_bowl, two_basins

from deo_dist import DeoError, Method, Study, load_study, resume, solve, verify
from deo_dist.runtime.local import InProcess


def study_of(function, size, most, replicates=1, **keys):
    return Study(
        simulator={"function": function},
        decisions={f"x{j}": {"max": most} for j in range(size)},
        sample={"replicates": replicates},
        **({"objective": {"minimize": "loss"}} | keys),
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_range_is_crossed_in_few_steps(seed):
    result = solve(study_of(bowl, 3, 10_000), seed=seed, max_simulations=200, **QUIETLY)
    assert list(result.design.values()) == pytest.approx([7123, 412, 3050], abs=10)


@pytest.mark.parametrize("seed", range(3))
def test_it_leaves_a_local_optimum_and_uses_its_limit(seed):
    result = solve(study_of(two_basins, 2, 500), seed=seed, max_simulations=400, **QUIETLY)
    assert result.design == {"x0": 60, "x1": 440}
    assert (result.status, result.simulations, result.stopped) == ("feasible", 400, "simulation limit")
    assert result.lower_bound is None
    assert result.notes[0].startswith("No proof")


def test_with_no_limit_it_stops_by_its_rule():
    result = solve(study_of(bowl, 3, 10_000), **QUIETLY)
    assert (result.status, result.stopped, result.value) == ("feasible", None, 0)
    history = map(json.loads, Path(result.run_dir, "progress.jsonl").read_text().splitlines())
    found_at = next(row["simulations"] for row in history if row["upper_bound"] == 0)
    patience, in_flight = max(100 + 20 * 3, found_at), 30
    assert abs(result.simulations - found_at - patience) <= in_flight


@pytest.mark.parametrize(("size", "most"), [(2, 1), (2, 12), (3, 7)])
def test_few_designs_are_all_tried_and_that_is_a_proof(size, most):
    result = solve(study_of(bumps, size, most), **QUIETLY)
    names = [f"x{j}" for j in range(size)]
    designs = [dict(zip(names, x, strict=True)) for x in itertools.product(range(most + 1), repeat=size)]
    assert (result.status, result.value) == ("optimal", min(bumps(x, 0)["loss"] for x in designs))
    assert not any("No proof" in note for note in result.notes)
    assert verify(result.run_dir, workers=0).valid

    path = Path(result.run_dir, "certificate.json")
    certificate = json.loads(path.read_text())
    certificate["boxes"].pop()
    path.write_text(json.dumps(certificate))
    assert not verify(result.run_dir, workers=0).valid


def test_plainly_worse_designs_get_few_replicates_and_the_answer_gets_all():
    journal = Memory()
    study = study_of(noisy_bowl, 2, 200, replicates=60)
    result, _, _ = run_on(InProcess(), study, journal=journal, max_replications=3000)
    assert result.design == {"x0": 123, "x1": 45}
    assert 2900 <= result.replications <= 3000
    assert result.simulations > 3 * 3000 / 60
    whole = {
        tuple(design): values
        for record in journal
        for design, values in zip(record["designs"], record.get("values", []), strict=False)
    }
    assert len(whole[123, 45]) == 60
    assert result.value == pytest.approx(np.mean(whole[123, 45]))


def test_the_search_is_the_same_on_actors(pool):
    study = load_study(STUDIES / "field/dual-sourcing.toml")
    here, there = (
        list(run_on(each, study, max_simulations=60)[2].search.seen) for each in (InProcess(), pool)
    )
    assert here == there


def test_a_resumed_search_retraces_its_races():
    study = study_of(noisy_bowl, 2, 200, replicates=20)
    whole = solve(study, **QUIETLY)
    first = solve(study, max_replications=300, **QUIETLY)
    rest = resume(first.run_dir, max_replications=whole.replications, **QUIETLY)
    assert first.stopped == "replication limit"
    assert rest.reused == first.simulations
    assert (rest.design, rest.value) == (whole.design, whole.value)


class Peeks(Method):
    replicate: int = 3

    def solve(self, search):
        search.details["seen"] = search.sample((123, 45), [self.replicate]).metrics["loss"]
        search.details["all"] = search.result((0, 0)).values[:, 0].tolist()


def test_a_method_can_ask_for_single_replicates():
    study = study_of(noisy_bowl, 2, 200, replicates=5)
    result = solve(study, method=f"{Peeks.__module__}:Peeks", **QUIETLY)
    # The noise is the same for all designs, and the optimum was not run in full, so it is not the answer.
    assert result.details["all"][3] - result.details["seen"] == pytest.approx(123**2 + 45**2)
    assert (result.design, result.replications) == ({"x0": 0, "x1": 0}, 6)
    with pytest.raises(DeoError, match="but they count from 0"):
        solve(study, method=f"{Peeks.__module__}:Peeks", options={"replicate": -1}, **QUIETLY)


def test_a_simulated_objective_is_confirmed_with_an_interval():
    limit = {"metric": "x0", "max": 100.5}
    study = study_of(quiet_bowl, 2, 200, replicates=10, constraint=[limit])
    result = solve(study, confidence=0.999, **QUIETLY)
    assert result.confirmation["confirmed"]
    assert result.design == {"x0": 100, "x1": 45}
    interval = result.confirmation["objective"]
    assert interval["mean_low"] < 23**2 < interval["mean_high"] < interval["mean_low"] + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "replications", "optima", "value"),
    [
        ("flow-line", 1500, [[6, 7, 7, 12, 8], [7, 7, 6, 8, 12]], 5.77612),
        ("inventory", 2000, [[20, 53]], 111.1265),
    ],
)
def test_the_published_optima(name, replications, optima, value):
    result = solve(STUDIES / f"field/{name}.toml", max_replications=replications, **QUIETLY)
    assert list(result.design.values()) in optima
    assert math.isclose(result.value, value, rel_tol=0.002)
