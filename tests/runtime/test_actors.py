"""What goes to the actors, and in what form."""

import threading
from contextlib import closing

import faulty
import numpy as np
import pytest
from cases import norm, run_on

from deo_dist import InputError, solve
from deo_dist.problem import Problem
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.subtasks import Subtask, Subtasks


def test_plain_simulations_stay_in_the_driver_and_subtasks_do_not(ray):
    from deo_dist.runtime.actors import ActorPool
    from deo_dist.runtime.nearby import ActorsOrDriver

    study, subtasks = norm(9, jobs=500), {"hand_over": 0}
    with closing(ActorPool(2)) as actors:
        pool = ActorsOrDriver(actors)
        run_on(pool, study, options={"hand_over": 10**9})
        assert (pool.simulating, pool.size, actors.processor_seconds) == (1, 2, 0)
        result, certificate, _ = run_on(pool, study, options=subtasks)
        assert actors.processor_seconds > 0
    alone, expected, _ = run_on(InProcess(), study, options=subtasks)
    assert (result.design, result.simulations, certificate) == (alone.design, alone.simulations, expected)


def test_actors_get_arrays_that_need_no_kernel_compiled_again(ray):
    from deo_dist.runtime.actors import ActorPool

    in_model, in_task = np.zeros(3), np.zeros(3)

    class Look(Subtask):
        def run(self, problem, quota):
            return {
                "simulations": 0,
                "writeable": [problem.model.kept.flags.writeable, in_task.flags.writeable],
            }

    problem = Problem(norm(2, jobs=10))
    problem.model.kept = in_model
    with closing(ActorPool(1)) as actors:
        actors.load(problem.model)
        subtasks = Subtasks(Evaluator(problem, actors))
        assert subtasks.report(subtasks.send(Look(), 1))["writeable"] == [True, True]


def test_a_simulator_that_cannot_be_sent(ray):
    lock = threading.Lock()
    study = faulty.study(lambda design, seed: {"delay": float(lock.locked())})
    with pytest.raises(InputError, match=r"cannot be sent to a worker .*lock.*--workers 0"):
        solve(study, workers=1, track=False)
