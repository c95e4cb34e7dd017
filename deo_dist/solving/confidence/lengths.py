"""How long to simulate each plausible system.

A *length* is a multiple of the study's own run: a number of replicates, or a share of one. The aim is that
the inputs' error outweighs the simulation's noise. More noise would make the claim wider, but not wrong.
"""

import math

import numpy as np

from deo_dist.models.plausible import Systems
from deo_dist.solving.confidence.plausible import Spread, robust_deviation
from deo_dist.solving.confidence.scope import shortened
from deo_dist.solving.trial import Trial
from deo_dist.statistics import constants

# The longest shortened run, as a share; a smaller saving is not worth a check for bias.
_LONGEST_SHORTENED = 0.5


def systems_of_length(trial: Trial, length: float) -> Systems:
    study = (shortened(trial.problem, length) if length < 1 else None) or trial.problem.study
    return Systems(study, math.ceil(length), trial.draws * min(length, 1))


def most_length(trial: Trial, affordable: float) -> int:
    """Return the greatest length. `affordable` is the most replicates per system that the limits allow."""
    by_draws = constants.MOST_DRAWS_IN_A_SYSTEM / max(trial.draws, 1)
    return int(max(min(by_draws, constants.MOST_RUNS, affordable), 1))


def first_length(trial: Trial) -> float:
    """Return a length that is several times that of the data. `trial` is of a design near the optimum."""
    draws = trial.tail_risk.draws if trial.tail_risk else {}
    rare = trial.tail_risk.rare.values() if trial.tail_risk else ()
    for_rare = max((constants.RARE_IN_A_SYSTEM / max(each_run, 1e-9) for each_run in rare), default=0.0)
    inputs = [
        (constants.TIMES_THE_DATA * source.estimate.observations, count)
        for source in trial.problem.model.sources or []
        if source.estimate and (count := draws.get(source.name, 1.0))
    ]
    shortest = constants.SHORTEST_RUN / max([1.0, *draws.values()])
    share = max([shortest, for_rare, *(wanted / count for wanted, count in inputs)])
    # A short run can bias an objective in either direction, so only limits are tested on short runs.
    if share <= _LONGEST_SHORTENED and not trial.problem.optimised and shortened(trial.problem, share):
        return share
    usual = np.median([min(wanted, constants.ENOUGH_DRAWS) / count for wanted, count in inputs] or [1])
    return math.ceil(max(float(usual), for_rare))


def next_length(trial: Trial, pilot: Spread, length: float, most: int) -> float | None:
    """Return a greater length if the `pilot` systems of this one are biased or too noisy, or else None."""
    problem = trial.problem
    for metric, sense in problem.senses if length < 1 else ():
        values = pilot.of(metric)
        gain = sense * (np.median(values) - trial.outcome.metrics[metric])
        if gain > constants.MOST_SHORTENING_BIAS * robust_deviation(values):
            return 1
    goal = pilot.deciding_metric
    most = min(most, max(int(constants.MOST_DRAWS_FOR_NOISE / max(trial.draws, 1)), 1))
    is_noisy = trial.spread(goal) ** 2 / length > constants.MOST_NOISE * robust_deviation(pilot.of(goal)) ** 2
    return min(math.ceil(4 * length), most) if is_noisy and (length < 1 or 2 * length <= most) else None
