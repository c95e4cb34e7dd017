"""What a claim is about: the kind of run, and the effect of its start-up."""

import math

from deo_dist.errors import InputError, SimulationError
from deo_dist.models.notes import StartUp
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Ledger, Stop
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.fresh import START_UP, Fresh
from deo_dist.solving.trial import Trial
from deo_dist.statistics.constants import VISIBLE_BIAS
from deo_dist.study.sampling import DEFAULT_JOBS, is_whole
from deo_dist.study.schema import Study

_TAIL = 0.025
_DRAWS = 3e6  # for the check of the start-up; a longer run than a tenth of this is not checked
_FEWEST, _MOST = 10, 100  # replicates
_MOST_CYCLES = 24  # that are tried in the search for a common multiple of the periods


def kind_of_run(study: Study) -> str:
    """Return a sentence that says what the true value is the mean of."""
    sample = study.sample
    if study.simulator:
        return "The claim is about the mean result of one call of the simulator."
    unit = f" {study.time_unit}" if study.time_unit else ""
    length = f"{DEFAULT_JOBS:,} jobs, or as many as the data has,"
    if sample.horizon or sample.jobs:
        length = f"{sample.jobs:,} jobs" if sample.jobs else f"length {sample.horizon:,g}{unit}"
    warmup = f"{sample.warmup:,} jobs" if sample.warmup else f"{sample.warmup_time or 0:,g}{unit}"
    measured = f"a warm-up of {warmup}" if sample.warmup or sample.warmup_time else "no warm-up"
    start = "from the initial state" if study.events else "empty"
    return f"The claim is about runs of {length} that start {start}, with {measured}."


def _warmed_up(problem: Problem) -> tuple[Study, str] | None:
    """Return the study with a whole run added to its warm-up, and those keys as a user would write them.

    The measured part must begin at the same point of every cycle as before, or the two would not compare.
    """
    study, sample = problem.study, problem.study.sample
    cycles = [each.cycle for each in problem.model.sources or []] + [study.network and study.network.cycle]
    periods = [cycle for cycle in cycles if cycle]
    keys: dict[str, float]
    if sample.horizon:
        longest = max(periods, default=sample.horizon)
        multiples = (longest * (math.ceil(sample.horizon / longest - 1e-9) + k) for k in range(_MOST_CYCLES))
        if not (added := next((m for m in multiples if all(is_whole(m / each) for each in periods)), None)):
            return None
        keys = {"warmup_time": (sample.warmup_time or 0) + added, "horizon": sample.horizon + added}
    elif sample.jobs and not (sample.warmup_time or periods):
        keys = {"warmup": sample.warmup + sample.jobs, "jobs": 2 * sample.jobs}
    else:
        return None
    return study.with_sample(**keys), " and ".join(f"{key} = {value:.12g}" for key, value in keys.items())


def start_up_notes(trial: Trial, original: Problem, pool: Pool, ledger: Ledger) -> list[str]:
    """Run the design again after a longer warm-up, and warn of the target that this changes most."""
    study = original.study
    if study.simulator or not (found := _warmed_up(original)):
        return []
    longer = (found[0].sample.horizon or 2) / (study.sample.horizon or 1)
    if (count := min(int(2 * _DRAWS / longer / max(trial.draws, 1)), _MOST)) < _FEWEST:
        return []
    try:
        problem = Problem(found[0])
        pool.load(problem.model)
        later = Fresh(problem, pool, ledger, START_UP).trial(trial.outcome.design, count)
    except (InputError, SimulationError, Stop):  # such as data that is too short; the claim needs no check
        pool.abandon()
        return []
    biases = {}
    for metric in filter(None, study.targets):
        (low, high), (later_low, later_high) = trial.interval(metric, _TAIL), later.interval(metric, _TAIL)
        now, then = trial.outcome.metrics[metric], later.outcome.metrics[metric]
        if (later_low > high or later_high < low) and math.isfinite(then):
            biases[metric] = abs(then - now) / max(abs(now), abs(then))
    if max(biases.values(), default=0) < VISIBLE_BIAS:
        return []
    metric = max(biases, key=biases.__getitem__)
    return [StartUp.of(metric, trial.outcome.metrics[metric], later.outcome.metrics[metric], found[1])]
