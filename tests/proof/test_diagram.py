"""Relaxed decision diagrams: their bounds hold, and their check refuses what does not."""

import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from cases import QUIETLY, brute_force, changed, edit, flaw, norm, random_servers, with_targets

from deo_dist import Method, solve, verify
from deo_dist.methods.deo.diagram import Diagrams
from deo_dist.numerics.arrays import packed, unpacked
from deo_dist.problem import Problem


class ByDiagrams(Method):
    def solve(self, search):
        search.result(search.problem.top)
        Diagrams(search).prove(math.inf)


def by_diagrams(study, widths, monkeypatch):
    monkeypatch.setattr("deo_dist.methods.deo.diagram._WIDTHS", widths)
    return solve(study, method=f"{__name__}:ByDiagrams", out="run", **QUIETLY)


def small_line(seed, *, blocking):
    study = random_servers(seed).with_sample(warmup=40 * (seed % 2))
    line = study.table()["line"]
    for stage in line["stage"] if not blocking else []:
        del stage["buffer_after"]
    return with_targets(changed(study, line=line), np.random.default_rng(seed), ["mean_system_time"])


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_holds_and_verifies(seed, monkeypatch):
    study = small_line(seed, blocking=True)
    result = by_diagrams(study, (1 + seed % 3, 7), monkeypatch)
    assert result.lower_bound <= brute_force(study) + 1e-9
    verdict = verify("run", workers=0)
    assert verdict.valid and "lower_bound" in verdict.checked


@pytest.mark.parametrize("seed", range(12))
def test_without_blocking_or_merging_it_is_exact(seed, monkeypatch):
    study = small_line(seed, blocking=False)
    limit = {"metric": "mean_system_time", "max": study.constraint[0].max * 1.0001}  # clear of a tick
    result = by_diagrams(study := changed(study, constraint=[limit]), (1000,), monkeypatch)
    assert result.lower_bound == pytest.approx(brute_force(study))


@pytest.mark.slow
def test_a_long_line_gets_a_far_better_bound_than_corners_give(monkeypatch):
    study = norm(20, jobs=3000)
    with_them = solve(study, max_simulations=5000, **QUIETLY)
    assert verify(with_them.run_dir, workers=0).valid
    monkeypatch.setattr("deo_dist.methods.deo.diagram._WIDTHS", ())
    assert with_them.lower_bound >= solve(study, max_simulations=5000, **QUIETLY).lower_bound + 5


def changing(certificate, change):
    layers = certificate["diagrams"][0]
    layers[1] = packed(change(unpacked(layers[1])))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda c: c.update(bound=c["bound"] + 1), "bounds mean_system_time only at"),
        (
            lambda c: changing(c, lambda arcs: np.where(arcs == 0, -1, arcs)),
            "drops designs that are affordable",
        ),
        (lambda c: changing(c, lambda arcs: np.where(arcs < arcs.max(), 0, arcs)), "only at"),
        (lambda c: changing(c, lambda arcs: arcs[1:]), "damaged"),
        (lambda c: c["diagrams"][0].pop(), "damaged"),
    ],
)
def test_a_forged_diagram(damage, message, monkeypatch):
    by_diagrams(norm(7, jobs=1000), (40,), monkeypatch)
    edit("certificate.json", damage)
    assert message in flaw()


def test_the_memory_cap_holds_for_replayed_data(monkeypatch):
    monkeypatch.setattr("deo_dist.methods.deo.diagram._MOST_MOMENTS", 100 * 80_000)
    line = norm(3).table()["line"] | {"arrivals": np.full(80_000, 2.0)}
    search = SimpleNamespace(problem=Problem(changed(norm(3), line=line, sample={})))
    assert Diagrams(search)._widths == [64, 100]


def test_a_time_limit_acts_inside_a_diagram(monkeypatch):
    built = threading.Event()

    def endless(*arguments):
        while not built.wait(0.01):
            pass

    monkeypatch.setattr("deo_dist.methods.deo.diagram._Build._plan", endless)
    try:
        result = solve(norm(3), method=f"{__name__}:ByDiagrams", time_limit=0.5, **QUIETLY)
    finally:
        built.set()
    assert result.stopped == "time limit"


def test_a_check_that_cannot_be_done_does_not_call_the_proof_wrong(monkeypatch):
    by_diagrams(norm(4), (8,), monkeypatch)

    def out_of_memory(*arguments):
        raise MemoryError

    monkeypatch.setattr("deo_dist.proof.diagram._departures", out_of_memory)
    verdict = verify("run", workers=0)
    assert (verdict.valid, verdict.conclusive, verdict.exit_code) == (False, False, 4)
