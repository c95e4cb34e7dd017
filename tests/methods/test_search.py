"""What any method can do: sample freely, know its budget, and name its own answer."""

import math
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, Memory, norm, run_on

import deo_dist as deo
from deo_dist.errors import DeoError
from deo_dist.problem import Problem
from deo_dist.runtime.local import InProcess
from deo_dist.solving.fresh import VALIDATING, replicates_in


def noisy(design, seed):
    return {"loss": (design["x"] - 3) ** 2 + np.random.default_rng(seed).normal(), "seed": seed}


def bowl(**sample):
    return deo.Study(
        simulator={"function": noisy, "metrics": ["seed"]},
        decisions={"x": {"min": 0, "max": 9, "start": 8}},
        objective={"minimize": "loss"},
        sample=sample,
    )


def solved(script, study, **keys):
    class Scripted(deo.Method):
        def solve(self, search):
            script(search)

    return deo.solve(study, method=Scripted, **QUIETLY | keys)


def test_values_on_any_replicates_are_common_cached_and_counted():
    def script(search):
        assert (search.problem.metrics, search.problem.start) == (("loss", "seed"), (8,))
        low, high = (search.values(np.array([x]), range(50)) for x in (3, 5))
        assert low.shape == (50, 2) and high[:, 0] - low[:, 0] == pytest.approx(4)
        assert search.values([3], [49, 0, 49]).tolist() == low[[49, 0, 49]].tolist()
        assert search.result((3,)).values.tolist() == low[:2].tolist()
        assert (search.remaining.replications, search.remaining.simulations) == (900, 8)
        own = [search.values((x,), range(50), independent=True)[:, 1] for x in (3, 5)]
        assert len({*own[0], *own[1], *low[:, 1]}) == 150
        assert search.remaining.seconds == math.inf

    result = solved(script, bowl(replicates=2), max_replications=1000, max_simulations=10)
    assert (result.replications, result.simulations) == (200, 2)


def test_no_method_gets_the_replicates_that_judge_it():
    seen = []

    def script(search):
        seen.extend(search.values((3,), range(10**6, 10**6 + 30))[:, 1])
        search.recommend((3,))

    solved(script, bowl())
    model = Problem(bowl()).model
    judged = {model.simulate(np.array([[3.0]]), r)[0, 1] for r in replicates_in(VALIDATING, 0, 30)}
    assert len(seen) == 30 and not judged & set(seen)


def test_the_last_recommendation_is_the_answer_even_if_an_incumbent_is_better():
    def script(search):
        search.result((3,))
        search.recommend((6,))
        search.values((4,), range(4, 1000))

    result = solved(script, bowl(replicates=4), max_replications=100)
    exact = deo.simulate(bowl(replicates=4), {"x": 6}, **QUIETLY)
    assert (result.design, result.status, result.metrics) == ({"x": 6}, "feasible", exact.metrics)
    assert (result.replications, result.stopped) == (4, "replication limit")


def test_a_recommendation_that_misses_is_not_called_feasible_or_proven():
    def script(search):
        search.recommend(search.problem.bottom)
        search.result(search.problem.top)
        search.prove(search.score)

    result = solved(script, norm(5))
    assert (result.status, result.feasible, result.cost, result.lower_bound) == ("unknown", False, 30, None)
    assert not Path(result.run_dir, "certificate.json").exists()


def test_sampling_makes_no_incumbent_even_at_a_limit():
    def script(search):
        for x in range(10):
            search.sample((x,), range(2))

    assert solved(script, bowl(replicates=2), max_simulations=5).design is None


@pytest.mark.parametrize("replicates", [[-1], [], 5])
def test_bad_replicates_are_named(replicates):
    with pytest.raises(DeoError, match="asked for replicates"):
        solved(lambda search: search.values((3,), replicates), bowl())


class Halving(deo.Method):
    """A method that plans by the budget left, so a resumed run repeats it only if it sees the same."""

    first: int = 0

    def solve(self, search):
        for x in range(self.first, 5):
            search.values((x,), range(int(search.remaining.replications // 2)))
            search.recommend((x,))


def test_a_resumed_method_is_told_the_budget_that_it_was_told_before():
    journal, name = Memory(), f"{__name__}:Halving"
    whole = run_on(InProcess(), bowl(), name, journal=journal, max_replications=64)[0]
    begun = Memory(record for record in journal if record["designs"][0][0] < 2)
    assert sum(record["replications"] for record in begun) == 32 + 16
    again = run_on(InProcess(), bowl(), name, journal=begun, max_replications=16)[0]
    assert (whole.replications, again.replications, again.design) == (62, 14, {"x": 4})


def test_a_method_is_given_as_a_class_or_an_instance():
    result = deo.solve(bowl(), method=Halving(first=3), max_replications=40, **QUIETLY)
    assert (result.method, result.replications) == (f"{__name__}:Halving", 30)
    with pytest.raises(deo.InputError, match="not a name, or a subclass"):
        deo.solve(bowl(), method=dict, **QUIETLY)


def test_actors_give_what_one_process_does(pool):
    def answer(pool):
        return run_on(pool, bowl(), "ocba", {"independent": True}, max_replications=300)[0]

    assert answer(pool).metrics == answer(InProcess()).metrics
