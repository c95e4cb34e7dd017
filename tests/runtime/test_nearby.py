"""Where the work on a very short sample is done."""

from contextlib import closing

from cases import norm, run_on

from deo_dist.runtime.local import InProcess
from deo_dist.runtime.nearby import ActorsOrDriver


def test_plain_simulations_stay_in_the_driver_and_errands_do_not(ray):
    from deo_dist.runtime.actors import ActorPool

    study, errands = norm(9, jobs=500), {"hand_over": 0}
    with closing(ActorPool(2)) as actors:
        pool = ActorsOrDriver(actors)
        run_on(pool, study, options={"hand_over": 10**9})
        assert (pool.simulating, pool.size, actors.processor_seconds) == (1, 2, 0)
        result, certificate, _ = run_on(pool, study, options=errands)
        assert actors.processor_seconds > 0
    alone, expected, _ = run_on(InProcess(), study, options=errands)
    assert (result.design, result.simulations, certificate) == (alone.design, alone.simulations, expected)
