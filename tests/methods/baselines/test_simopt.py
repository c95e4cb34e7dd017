"""SimOpt's problems and solvers, compared with SimOpt itself."""

import numpy as np
import pytest
from cases import QUIETLY

import deo_dist as deo
from deo_dist.models import custom
from deo_dist.problem import Problem
from deo_dist.study import simopt

NAMES = sorted(set(simopt.library().problem_directory) - {"ERM-EXAMPLE-1"})


@pytest.mark.parametrize("name", NAMES)
def test_a_problem_is_as_published(name):
    from simopt.base import Solution

    theirs, problem = simopt.library().problem_directory[name](), Problem(deo.load_study(f"simopt:{name}"))
    assert problem.start == theirs.factors["initial_solution"] and problem.sense == theirs.minmax[0]
    solution = Solution(problem.start, theirs)
    solution.attach_rngs([simopt.generator(custom._seed(1, 0), k) for k in range(theirs.model.n_rngs)])
    theirs.simulate(solution, 1)
    expected = [*solution.objectives[0], *solution.stoch_constraints.ravel()]
    found = dict(
        zip(
            problem.model.metrics, problem.model.simulate(np.array([problem.start], float), 0)[0], strict=True
        )
    )
    assert [found[metric] for metric in sorted(problem.metrics, key=lambda m: m != "objective")] == expected

    rng, drawing = np.random.default_rng(0), simopt.generator(1, 0)
    for _ in range(100 if problem.rules else 0):
        point = np.array(theirs.get_random_solution(drawing)) * rng.choice([1, 1, 0.7, 1.6], theirs.dim)
        design = tuple(
            v if d.real else round(v) for d, v in zip(problem.decisions, point.tolist(), strict=True)
        )
        assert (problem.allows(design) and problem.admits(design)) == theirs.check_deterministic_constraints(
            design
        )


@pytest.mark.parametrize("solver", ["ASTRODF", "ADAM", "STRONG", "NELDMD"])
def test_a_solver_ends_where_it_does_in_simopt(solver):
    """EXAMPLE-1 has additive noise, so with common random numbers the streams hardly affect a solver."""
    from simopt.experiment.run_solver import run_solver

    library = simopt.library()
    frame, _ = run_solver(library.solver_directory[solver](), library.problem_directory["EXAMPLE-1"](), 1, 1)
    result = deo.solve("simopt:EXAMPLE-1", method=f"simopt:{solver}", **QUIETLY)
    assert result.replications <= 1000
    assert list(result.design.values()) == pytest.approx(frame["solution"].iloc[-1], abs=0.25)


def test_solvers_run_in_a_benchmark_on_actors(ray):
    experiment = {
        "problem": [{"name": name, "study": f"simopt:{name}"} for name in ("CNTNEWS-1", "EXAMPLE-2")],
        "method": [{"name": "simopt:RNDSRCH", "options": {"sample_size": 5}}, {"name": "simopt:ALOE"}],
        "max_replications": 100,
    }
    runs = deo.bench(experiment, workers=1, track=False).by_run
    assert [(run["method"], run["error"]) for run in runs] == [
        ("simopt:RNDSRCH", None),
        ("simopt:ALOE", None),
        ("simopt:RNDSRCH", None),
    ]
    assert (runs[0]["simulations"], runs[0]["replications"]) == (20, 100)


def test_mistakes_are_named():
    for keys, cause in [
        ({"study": "simopt:SAN"}, "no problem 'SAN'"),
        ({"study": "simopt:ERM-EXAMPLE-1"}, "cannot set up"),
        ({"method": "simopt:ASTRO"}, "no solver 'ASTRO'"),
        ({"method": "simopt:ADAM", "options": {"r": -1}}, "options of simopt:ADAM"),
        ({"study": "simopt:HOTEL-1", "method": "simopt:ADAM"}, "only real numbers"),
        ({"study": "simopt:HOTEL-1", "method": "simopt:DASSO"}, "half of the decisions"),
    ]:
        with pytest.raises(deo.InputError, match=cause):
            deo.solve(**{"study": "simopt:SAN-1"} | keys, **QUIETLY)


def test_fcsa_improves_on_its_feasible_start():
    """SimOpt 1.2.4 alone would return the start, which costs 900."""
    result = deo.solve("simopt:FACSIZE-1", method="simopt:FCSA", max_replications=900, **QUIETLY)
    assert result.value < 899


def test_the_whole_number_of_a_mixed_problem_stays_whole():
    result = deo.solve("simopt:IRONORE-1", method="simopt:NELDMD", max_replications=180, **QUIETLY)
    assert isinstance(result.design["x2"], int) and isinstance(result.design["x1"], float)
