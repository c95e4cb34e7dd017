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
from deo_dist.study.metric_names import in_scenario
from deo_dist.study.sampling import DEFAULT_JOBS, is_whole
from deo_dist.study.scenarios import targets_by_scenario
from deo_dist.study.schema import Study

_TAIL = 0.025
_DRAWS = 3e6  # random draws for the check of the start-up; a run with over a tenth of these is not checked
_FEWEST, _MOST = 10, 100  # replicates
_MOST_CYCLES = 24  # the most multiples to try in the search for a common multiple of the periods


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


def _periods(problem: Problem) -> list[float]:
    """Return the lengths of the cycles that the arrivals and the shifts follow."""
    network = problem.study.network
    cycles = [each.cycle for each in problem.model.sources or []] + [network and network.cycle]
    return [cycle for cycle in cycles if cycle]


def shortened(problem: Problem, share: float) -> Study | None:
    """Return the study with about this share of its measured length, or None if it cannot be shortened.

    A run that follows the clock keeps whole cycles.
    """
    study, sample, periods = problem.study, problem.study.sample, _periods(problem)
    if study.events or any(each.rows for each in problem.model.sources or []):
        return None
    if not sample.horizon:
        measured = (sample.jobs or DEFAULT_JOBS) - sample.warmup
        jobs = sample.warmup + math.ceil(share * measured)
        return None if periods or sample.warmup_time else study.with_sample(jobs=jobs)
    span = sample.horizon - (sample.warmup_time or 0)
    step = max(periods, default=share * span)
    if periods and not all(is_whole(each) for each in (span / step, *(step / period for period in periods))):
        return None
    return study.with_sample(horizon=(sample.warmup_time or 0) + step * math.ceil(share * span / step - 1e-9))


def _warmed_up(problem: Problem) -> tuple[Study, str] | None:
    """Return the study with a whole run added to its warm-up, and those keys as a user would write them.

    The measured part must begin at the same point of every cycle as before, or the two runs would not be
    comparable.
    """
    study, sample, periods = problem.study, problem.study.sample, _periods(problem)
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
    # For example, the data is too short; the claim does not need this check.
    except (InputError, SimulationError, Stop):
        pool.abandon()
        return []
    biases = {}
    for metric in (
        in_scenario(m, s) for s, own in targets_by_scenario(study).items() for m in own.targets if m
    ):
        (low, high), (later_low, later_high) = trial.interval(metric, _TAIL), later.interval(metric, _TAIL)
        now, then = trial.outcome.metrics[metric], later.outcome.metrics[metric]
        if (later_low > high or later_high < low) and math.isfinite(then):
            biases[metric] = abs(then - now) / max(abs(now), abs(then))
    if max(biases.values(), default=0) < VISIBLE_BIAS:
        return []
    metric = max(biases, key=biases.__getitem__)
    return [StartUp.of(metric, trial.outcome.metrics[metric], later.outcome.metrics[metric], found[1])]
