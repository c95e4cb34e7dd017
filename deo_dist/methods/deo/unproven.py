"""`deo` where no cut is valid: search as well as the limits allow, and try everything if that is little."""

from collections.abc import Callable

from deo_dist.methods.exhaustion import exhaust, still_open
from deo_dist.methods.explore.explorer import Explorer
from deo_dist.methods.explore.growing import search_with_growing_sample
from deo_dist.methods.explore.trust_region import TrustRegion
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Explaining
from deo_dist.models.notes import EXHAUSTED, Unproven
from deo_dist.problem import Problem
from deo_dist.study.metric_names import MetricName

FEW = 1000
"""Without a limit, all remaining designs are tried if there are at most this many.

The threshold is twice the number that the search has simulated, if that is more.
"""
_MOST_LISTED = 200_000  # designs; listing more takes seconds
_ONCE_STALLED = 50  # a stalled search tries all the rest, up to this multiple of the simulations so far
_FIRST_LOOK = 30  # the fewest designs to explore between two counts of those that are left


def search_without_bounds(
    search: Search,
    least_in_flight: int,
    most_in_flight: int,
    lead: Callable[[Search], None] | None = None,
    *,
    explores: bool = True,
) -> None:
    """Run the `lead` search, explore from its results, and try every remaining design if those are few.

    Without `explores`, the explorer runs only to use up a limit.
    """
    problem = search.problem
    search.notes.append(note := _why_unproven(problem))
    explorer = Explorer(search, least_in_flight, most_in_flight)
    grows = search.free_sample and problem.random
    if grows and problem.study.simulator:  # one replicate of a user's simulator may say very little
        if search_with_growing_sample(search, explorer):
            return
        grows = False
    if lead:
        lead(search)
    if grows and search_with_growing_sample(search, explorer):
        return
    limited, polished = search.allowance.limited and search.patient, None
    going = explores or limited
    while going and not _exhausted(search, _worth_trying_all(search, explorer)):
        going = explorer.run(max(_FIRST_LOOK, search.taken // 2), patient=limited)
        if explorer.rival and explorer.rival is not polished and not search.problem.countable:
            # The explorer closes in on a real value only slowly, and never leaves the box.
            TrustRegion(search, explorer.rival.design).run_on_sample()
            explorer.absorb()
            polished = explorer.rival
        going = going and (limited or explorer.stalled < 1)
    if not going and search.proving:
        _exhausted(search, max(FEW, 2 * search.taken))
    if search.board.proven:
        search.notes.remove(note)
        search.notes.append(EXHAUSTED)


def _worth_trying_all(search: Search, explorer: Explorer) -> float:
    """Return the number of open designs up to which it is better to try them all than to search."""
    if not explorer.tried:
        return min(_FIRST_LOOK, search.affordable)
    if not (search.allowance.limited and search.patient):
        return _FIRST_LOOK + search.taken
    most = (
        min(_ONCE_STALLED * search.taken + FEW, _MOST_LISTED)
        if explorer.stalled >= 1
        else max(FEW, 2 * search.taken)
    )
    return min(most, search.affordable)


def _exhausted(search: Search, most: float) -> bool:
    """Try every design that could be better and return True, unless there are more than `most`."""
    if still_open(search, int(most)) is None:
        return False
    exhaust(search)
    return True


def _why_unproven(problem: Problem) -> str:
    if not problem.countable:
        return Unproven(
            "No proof: some decision is real-valued or has no end to its range, so not every better design "
            "can be ruled out."
        )
    metric = next((metric for metric, sense in problem.senses if not problem.bounded(metric, sense)), None)
    if metric is None:
        name = problem.decisions[min(problem.uneven_prices)].name
        return Unproven(
            f"No proof: the first units of {name} are owned, and the search may have to use fewer of them. "
            "For a proof, raise its `min` to `owned`."
        )
    reason = ""
    if model := problem.model.offers(Explaining):
        reason = f", because {model.obstacle(metric) or 'the target is against its trend'}"
    return Unproven.of(MetricName.parse(metric).whole, reason, few=problem.size <= _MOST_LISTED)
