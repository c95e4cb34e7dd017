"""Proofs in which actors search whole boxes."""

import json
from pathlib import Path

import faulty
import numpy as np
import pytest
from cases import QUIETLY, Memory, all_designs, brute_force, changed, edit, flaw, norm, random_servers, run_on

from deo_dist import DeoError, Method, resume, solve, verify
from deo_dist.methods.deo.corner_cuts import CornerCuts
from deo_dist.numerics.arrays import packed, unpacked
from deo_dist.problem import Problem
from deo_dist.runtime.local import InProcess

AT_ONCE = {"hand_over": 0}


class Blind(Method):
    """A parallel search with no search for an incumbent, so that its subtasks must find every improvement."""

    def solve(self, search):
        search.evaluate([search.problem.bottom, search.problem.top])
        search.prove(np.inf, CornerCuts(search, 8, hand_over=0, master_share=0).cover_boxes_below(np.inf, 0))


@pytest.fixture
def unpolished(monkeypatch):
    monkeypatch.setattr(
        "deo_dist.methods.deo.local_search.LocalSearch.polish", lambda self, coarse=False: None
    )


@pytest.mark.parametrize("seed", range(24))
def test_equals_brute_force(seed, unpolished, monkeypatch):
    monkeypatch.setattr("deo_dist.methods.deo.corner_cuts._MOST_LISTED", 5000 * (seed % 2))
    study = random_servers(seed)
    if seed % 3 == 1:
        budget = float(np.median(all_designs(Problem(study))[1]))
        study = changed(study, objective={"maximize": "throughput", "budget": budget})
    result = solve(study, method=f"{__name__}:Blind", **QUIETLY)
    expected = brute_force(study)
    assert result.status == ("infeasible" if expected is None else "optimal")
    assert result.value == (expected and pytest.approx(expected))
    assert verify(result.run_dir, workers=0).valid


@pytest.mark.parametrize("total", [9, 10, 11])
def test_it_keeps_a_sum(total, unpolished):
    rule = {"sum": {"x0": 1, "x5": 1}, "min": total, "max": total}
    study = faulty.study(lambda design, seed: {"delay": faulty.delay(design)})
    study = changed(study, constraint=[*study.table()["constraint"], rule])
    grid = np.indices([8] * 6).reshape(6, -1).T + 1
    good = grid[((np.arange(1, 7) / grid).sum(axis=1) <= faulty.LIMIT) & (grid[:, 0] + grid[:, 5] == total)]
    result = solve(study, method=f"{__name__}:Blind", **QUIETLY)
    assert (result.status, result.cost) == ("optimal", good.sum(axis=1).min())


def test_it_is_the_same_on_any_workers(pool):
    study, journal = norm(11), Memory()
    result, certificate, _ = run_on(pool, study, options=AT_ONCE, journal=journal)
    alone, expected, _ = run_on(InProcess(), study, options=AT_ONCE)
    assert (result.design, result.simulations, certificate) == (alone.design, alone.simulations, expected)
    assert sum(record.get("simulations", 0) for record in journal) > result.simulations / 2
    assert result.cost == run_on(InProcess(), study, options={"hand_over": 10**9})[0].cost


@pytest.mark.slow
def test_a_limit_is_kept_to_the_simulation_and_resuming_uses_what_was_done():
    whole = solve(norm(12), **QUIETLY)
    first = solve(norm(12), max_simulations=whole.simulations - 333, **QUIETLY)
    assert (first.simulations, first.stopped) == (whole.simulations - 333, "simulation limit")
    verdict = verify(first.run_dir, workers=0)
    assert verdict.valid and "not proven optimal" in verdict.reason and "lower_bound" in verdict.checked
    rest = resume(first.run_dir, max_simulations=10**6, **QUIETLY)
    assert (rest.design, rest.reused) == (whole.design, first.simulations)
    assert rest.simulations < whole.simulations / 2 and verify(first.run_dir, workers=0).valid


def test_a_simulator_that_fails_in_an_subtask_is_named():
    calls = []

    def failing_late(design, seed):
        calls.append(design)
        return {"delay": faulty.delay(design) / (len(calls) < 60)}

    with pytest.raises(DeoError, match=r"(?s)^the simulation of x0=\d.*ZeroDivisionError"):
        solve(faulty.study(failing_late), method=f"{__name__}:Blind", **QUIETLY)


def test_subtasks_results_are_checked_against_a_declared_trend(unpolished):
    def uneven(design, seed):
        inside = 8 not in list(design.values())[:2] and sum(design.values()) > 12  # so not among the probes
        return {"delay": faulty.delay(design) + 3 * (inside and sum(design.values()) % 2)}

    result = solve(faulty.study(uneven), method=f"{__name__}:Blind", **QUIETLY)
    assert result.status == "feasible" and "not monotone as declared" in " ".join(result.notes)


def changing(table, key, change):
    table[key] = packed(change(unpacked(table[key])))


def busiest(searched):
    return max(searched["parts"], key=lambda part: part["corners"]["shape"][0])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s["parts"].remove(busiest(s)), "none takes it"),
        (lambda s: s["parts"].reverse(), "a cut is missing"),
        (lambda s: changing(busiest(s), "corners", lambda rows: rows[:1]), "nothing listed rules out"),
        (lambda s: changing(s, "corners", lambda rows: np.minimum(rows + 1, 9)), "listed as infeasible"),
        (lambda s: changing(s, "corners", lambda rows: rows + 9), "damaged"),
        (lambda s: changing(s, "corners", lambda rows: rows * 1.0), "damaged"),
        (lambda s: s["corners"].update(zlib="AAAA"), "damaged"),
    ],
)
def test_a_forged_certificate_in_parts(damage, message, monkeypatch):
    monkeypatch.setattr("deo_dist.methods.deo.corner_cuts._MOST_LISTED", 0)
    solve(norm(10, jobs=500), options=AT_ONCE, out="run", **QUIETLY)
    edit("certificate.json", lambda certificate: damage(certificate["searched"][0]))
    assert message in flaw()


@pytest.mark.parametrize("method", ["deo", "enumeration", "deo-paper"])
@pytest.mark.parametrize("seed", range(6))
def test_a_stopped_run_certifies_its_bound_and_no_more(seed, method):
    study = random_servers(seed)
    result = solve(study, method=method, max_simulations=6, out="run", **QUIETLY)
    verdict = verify("run", workers=0)
    assert verdict.valid and "lower_bound" in verdict.checked
    if result.status != "optimal":
        path = Path("run/certificate.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | {"bound": brute_force(study) + 0.01}))
        assert "a cut is missing" in verify("run", workers=0).reason


def test_a_small_problem_takes_no_more_than_enumeration():
    ours, theirs = (solve(norm(5, jobs=100_000), method=name, **QUIETLY) for name in ("deo", "enumeration"))
    assert ours.cost == theirs.cost and ours.simulations <= theirs.simulations
