"""The search under a budget of replications, when the study leaves the sample size open.

It explores on one replicate, and on more as it closes in. Then it gives the rest of the budget to a local
search, if some decision has many values; and otherwise to a race between the leaders.
"""

import itertools
import math

from deo_dist.methods.explore.explorer import Explorer
from deo_dist.methods.explore.trust_region import TrustRegion, has_many_values
from deo_dist.methods.search import Search

_SPENT_A_REPLICATE = 6  # the sample grows by one for every 6 (decisions + 3) replications
_LOCAL_NEEDS = 40  # replications for each decision, below which a local search gets nowhere
_BEFORE_LOCAL = 0.05, 0.25  # the least and the most of the budget for exploring
_EXPLORING, _EXPLORING_A_DECISION, _MOST_COUNTED = 60, 40, 6  # between those, replications for exploring
_BEFORE_RACE = 0.75  # of the budget
_NOISE_SHARE, _MOST_FOR_NOISE = 0.05, 200  # of the budget, and replications, to see if replicates differ


def search_with_growing_sample(search: Search, explorer: Explorer) -> bool:
    """False if replicates turn out not to differ. The search should then go on with one."""
    budget, decisions = search.remaining.replications, search.problem.decisions
    smooth = sum(map(has_many_values, decisions))
    is_local = smooth > 0 and budget >= _LOCAL_NEEDS * smooth
    exploring = _BEFORE_RACE * budget
    if is_local:
        usual = _EXPLORING + _EXPLORING_A_DECISION * min(len(decisions), _MOST_COUNTED)
        exploring = min(max(usual, _BEFORE_LOCAL[0] * budget), _BEFORE_LOCAL[1] * budget)
        exploring = exploring if smooth == len(decisions) else max(exploring, 0.4 * budget)

    while (spent := budget - search.remaining.replications) < exploring:
        left = explorer.run(len(decisions) + 3, patient=True)
        if explorer.rival is None:
            return True  # no design keeps the constraints on sums
        if not left or 2 * explorer.size <= spent / (_SPENT_A_REPLICATE * (len(decisions) + 3)):
            if explorer.size == 1 and not _is_noisy(search, explorer):
                return False
            if not explorer.grow(2 * explorer.size) and not left and explorer.size > _SPENT_A_REPLICATE**2:
                break
    if explorer.size == 1 and not _is_noisy(search, explorer):
        return False
    assert explorer.rival
    if is_local:
        TrustRegion(search, explorer.rival.design).run_on_budget(explorer.safest)
        return True
    while search.remaining.replications > 0:
        if not explorer.grow(math.ceil(1.5 * explorer.size)) and explorer.size <= budget / 50:
            explorer.run(len(decisions) + 3, patient=True)
    return True


def _is_noisy(search: Search, explorer: Explorer) -> bool:
    """Whether a replicate differs from the first. A chance may be 0 or 1 at most designs, so it tries
    many."""
    count = int(min(max(_NOISE_SHARE * search.remaining.replications, 3), _MOST_FOR_NOISE))
    designs = itertools.cycle(explorer.leaders(count // 2))
    for replicate, design in zip(range(1, 1 + count), designs, strict=False):
        if (search.values(design, [replicate]) != search.values(design, [0])).any():
            return True
    search.notes.append(f"{count} further replicates each gave what the first did, so the search used one.")
    return False
