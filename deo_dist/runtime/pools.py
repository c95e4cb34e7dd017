"""Opening the pool that the user's options ask for."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial

from threadpoolctl import threadpool_limits

from deo_dist.runtime.cluster import is_given, ray_session
from deo_dist.runtime.driver_first import DriverFirst, wait_for_earlier_ray
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.tasks import Pool


@contextmanager
def open_pool(
    workers: int | None, address: str | None, check: Callable[[], None] = lambda: None
) -> Iterator[Pool]:
    """Open a pool of workers. `check` is called while waiting for workers, and may raise."""
    wait_for_earlier_ray()
    # The driver's matrices are small; BLAS threads would only spin on the workers' cores.
    with threadpool_limits(1):
        if workers == 0:
            with closing(InProcess(check)) as here:
                yield here
        elif workers or is_given(address):
            with _open_actors(workers, address, check) as actors:
                yield actors
        else:
            with closing(DriverFirst(partial(_open_actors, None, None), check)) as pool:
                yield pool


@contextmanager
def _open_actors(workers: int | None, address: str | None, check: Callable[[], None]) -> Iterator[Pool]:
    with ray_session(address, workers):
        from deo_dist.runtime.actors import ActorPool
        from deo_dist.runtime.nearby import ActorsOrDriver

        with closing(ActorPool(workers, check)) as pool:
            yield ActorsOrDriver(pool)
