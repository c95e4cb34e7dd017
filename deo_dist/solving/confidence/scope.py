"""What a claim is about: the kind of run, and the effect of its start-up."""

import math

from deo_dist.errors import InputError
from deo_dist.models.notes import StartUp
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.fresh import START_UP, Fresh
from deo_dist.solving.trial import Trial
from deo_dist.study.parts import Rates
from deo_dist.study.sampling import DEFAULT_JOBS
from deo_dist.study.schema import Study

_TAIL = 0.025
_VISIBLE = 0.05  # a smaller bias, as a share of the value, is not worth a warning
_DRAWS = 3e6  # for the check of the start-up; a longer run than a tenth of this is not checked
_FEWEST, _MOST = 10, 100  # replicates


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


def _warmed_up(study: Study) -> tuple[Study, str] | None:
    """Return the study with a whole run added to its warm-up, and those keys as a user would write them."""
    sample, network = study.sample, study.network
    keys: dict[str, float]
    if sample.horizon:
        rates = (
            [each.arrivals for each in network.source if isinstance(each.arrivals, Rates)] if network else []
        )
        periods = [each.period * len(each.rates) for each in rates] + [(network and network.cycle) or 0]
        # The measured part must still begin at the same time of day.
        added = (period := max(periods) or sample.horizon) * math.ceil(sample.horizon / period - 1e-9)
        keys = {"warmup_time": (sample.warmup_time or 0) + added, "horizon": sample.horizon + added}
    elif sample.jobs and not sample.warmup_time:
        keys = {"warmup": sample.warmup + sample.jobs, "jobs": 2 * sample.jobs}
    else:
        return None
    return study.with_sample(**keys), " and ".join(f"{key} = {value:.12g}" for key, value in keys.items())


def start_up_notes(trial: Trial, study: Study, pool: Pool, ledger: Ledger) -> list[str]:
    """Run the design again after a longer warm-up, and warn of the target that this changes most."""
    count = min(int(_DRAWS / max(trial.draws, 1)), _MOST)
    if study.simulator or count < _FEWEST or not (found := _warmed_up(study)):
        return []
    try:
        problem = Problem(found[0])
        pool.load(problem.model)
        later = Fresh(problem, pool, ledger, START_UP).trial(trial.outcome.design, count)
    except InputError:  # the data is too short for a longer run, or the model takes no warm-up
        return []
    biases = {}
    for metric in filter(None, study.targets):
        (low, high), (later_low, later_high) = trial.interval(metric, _TAIL), later.interval(metric, _TAIL)
        now, then = trial.outcome.metrics[metric], later.outcome.metrics[metric]
        if (later_low > high or later_high < low) and math.isfinite(then):
            biases[metric] = abs(then - now) / max(abs(now), abs(then))
    if max(biases.values(), default=0) < _VISIBLE:
        return []
    metric = max(biases, key=biases.__getitem__)
    return [StartUp.of(metric, trial.outcome.metrics[metric], later.outcome.metrics[metric], found[1])]
