"""The search under a budget of replications, when the study leaves the sample size open.

The search explores on one replicate, and on more as it converges. It then gives the rest of the budget to a
local search if some decision has many values, and otherwise to a race between the leaders.
"""

import itertools
import math

from deo_dist.methods.explore.explorer import Explorer
from deo_dist.methods.explore.trust_region import TrustRegion, has_many_values
from deo_dist.methods.search import Search
from deo_dist.words import counted

_SPENT_A_REPLICATE = 6  # the sample grows by one for every 6 (decisions + 3) replications
_LOCAL_NEEDS = 40  # a local search needs at least this many replications per decision
_BEFORE_LOCAL = 0.05, 0.25  # the least and the greatest share of the budget for exploring
# Replications for exploring, within those shares.
_EXPLORING, _EXPLORING_A_DECISION, _MOST_COUNTED = 60, 40, 6
_BEFORE_RACE = 0.75  # the share of the budget for exploring before a race
# The share of the budget, and the most replications, for the test of noise.
_NOISE_SHARE, _MOST_FOR_NOISE = 0.05, 200


def search_with_growing_sample(search: Search, explorer: Explorer) -> bool:
    """Run the search. Return False if replicates do not differ, so that one replicate should be used."""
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
    """Return whether any replicate differs from the first.

    Many designs are tried, because a probability may be 0 or 1 at most designs.
    """
    count = int(min(max(_NOISE_SHARE * search.remaining.replications, 3), _MOST_FOR_NOISE))
    designs = itertools.cycle(explorer.leaders(count // 2))
    for replicate, design in zip(range(1, 1 + count), designs, strict=False):
        if (search.values(design, [replicate]) != search.values(design, [0])).any():
            return True
    search.notes.append(
        f"{counted(count, 'further replicate')} gave the same results as the first, so the search used only "
        "one."
    )
    return False
