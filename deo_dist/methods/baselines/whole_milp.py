"""Simulation and optimisation as one program on HiGHS (Alfieri and Matta; Zhang and Matta)."""

import math

import numpy as np

from deo_dist.arrays import Floats, Ints
from deo_dist.envelope.master import Choice, Envelope
from deo_dist.errors import InputError
from deo_dist.methods.base import Method
from deo_dist.methods.deo.method import Deo
from deo_dist.methods.downtime.benders import explore
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.master import Master
from deo_dist.methods.search import Search
from deo_dist.milp import Program
from deo_dist.models.line.downtime import DowntimeModel
from deo_dist.models.line.history import History
from deo_dist.models.line.model import LineModel
from deo_dist.problem import Problem
from deo_dist.study.section import Count


class WholeMilp(Method):
    most_rows: Count = 500_000
    """Larger programs are refused."""
    certify: bool = True
    """HiGHS's proof cannot be exported, so collect cuts for `deo verify` afterwards, as `deo` would."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not isinstance(problem.model, LineModel | DowntimeModel):
            return "it is written for lines"
        if not problem.whole:
            return None
        if not problem.monotone or problem.study.levels:
            return "a program may delay events, so it needs linear metrics that no delay improves"
        if problem.replicates > 1 and any(metric.startswith("throughput") for metric in problem.steered):
            return "mean throughput over replicates is not linear"
        if problem.maximize and not problem.maximize.startswith("throughput"):
            return "it maximises only throughput"
        return None

    def check(self, problem: Problem) -> None:
        model = problem.model
        assert isinstance(model, LineModel | DowntimeModel)
        jobs, each = model.sample.jobs, 4 * len(model.names)
        if isinstance(model, LineModel):
            parallel = int((model.layout(np.array(problem.top)).servers > 1).sum())
            each += int(2 * sum(d.high - d.low for d in problem.decisions)) + parallel * jobs // 2
        if (rows := jobs * each * problem.replicates) > self.most_rows:
            raise InputError(
                f"milp would need about {rows:,} rows, and the limit is {self.most_rows:,}; "
                "lower sample.jobs, narrow the ranges, or raise the option most_rows"
            )

    def solve(self, search: Search) -> None:
        search.submit([search.problem.bottom, search.problem.top], gradient=not search.problem.whole)
        if settle_by_extremes(search):
            return
        if search.problem.whole:
            _allocate(search)
        else:
            _reduce(search)
        if self.certify:
            Deo().certify(search)
        else:
            search.certified = False


def _reduce(search: Search) -> None:
    problem, model = search.problem, search.problem.model
    assert isinstance(model, DowntimeModel)
    envelope = Envelope(problem, search.evaluate([problem.bottom, problem.top]), search.budget)
    for replicate in range(problem.replicates):
        envelope.tie(replicate, model.add_events(envelope.program, envelope.x, replicate).departures[-1, -1])

    def attempt(choice: Choice) -> None:
        # The time limit has passed if this is HiGHS's last word, which should still count.
        limit, search.budget.seconds = search.budget.seconds, math.inf
        try:
            [outcome] = search.evaluate([choice.design], gradient=True)
            search.evaluate(envelope.repairs(choice, outcome), gradient=True)
        finally:
            search.budget.seconds = limit

    search.prove(explore(search, envelope, attempt))


def _allocate(search: Search) -> None:
    problem, model = search.problem, search.problem.model
    assert isinstance(model, LineModel)
    master = Master(problem, search.budget.interrupted, mip_feasibility_tolerance=1e-9)
    program, warmup, jobs = master.program, model.sample.warmup, model.sample.jobs
    entered, left, arrived = [], [], 0.0
    for replicate in range(problem.replicates):
        slow, fast = (model.history(np.array(design), replicate) for design in (problem.bottom, problem.top))
        starts, departures = _add_line(program, master.x, model, slow, fast)
        entered.append(starts[0, warmup:])
        left.append(departures[-1, warmup:])
        arrived += slow.path.row(0)[warmup:].mean() / problem.replicates

    base = search.result(problem.bottom).metrics["throughput"]
    for limit in problem.limits:
        if limit.metric.startswith("throughput"):
            rate = limit.value if limit.metric == "throughput" else base * (1 + limit.value)
            program.row(left[0][-1:], 1, high=jobs / rate if rate > 0 else math.inf)
        else:
            events = np.concatenate(entered if limit.metric == "mean_wait" else left)
            program.row(events, 1, high=(limit.value + arrived) * len(events))
    if problem.maximize:
        program.row(master.x, problem.unit_costs, high=problem.budget)
        program.set_costs(master.x, 0)
        program.set_costs(left[0][-1:], 1)

    while True:
        with search.in_master():
            proposal = master.solve(search.budget.remaining)
        outcome = search.result(proposal.design) if proposal.design else None
        if not proposal.finished:
            if not problem.maximize:
                search.prove(proposal.bound)
            search.budget.give_up()
        if outcome is None or problem.feasible(outcome):
            search.prove(math.inf)
            return
        master.exclude_below(outcome.design)  # it passed only within HiGHS's tolerance


def _add_line(program: Program, x: Ints, model: LineModel, slow: History, fast: History) -> tuple[Ints, Ints]:
    """Events for any design. Their times in the largest and the smallest design bound them."""
    stages, jobs = slow.starts.shape
    earliest = np.concatenate([fast.starts, fast.departures]).ravel()
    latest = np.concatenate([slow.starts, slow.departures]).ravel()
    columns = program.columns(earliest.size, earliest, latest)
    starts, departures = columns.reshape(2, stages, jobs)
    column_of = dict(zip((decision.name for decision in model.decisions), x, strict=True))

    def slack(later: Ints, earlier: Ints, gap: Floats | float = 0.0) -> Floats:
        widest: Floats = latest[earlier - columns[0]] + gap - earliest[later - columns[0]]
        return np.maximum(widest, 0.0) + 1e-6

    def lagged(later: Ints, earlier: Ints, least: int, most: int, names: list[str]) -> None:
        """later[i] >= earlier[i - lag], where the lag is `least` plus what the named decisions add."""
        least, most = min(least, jobs), min(most, jobs)
        beyond = program.columns(most - least, 0, 1, whole=True)
        program.rows([(beyond[:-1], 1), (beyond[1:], -1)], low=0)
        chosen = [decision for decision in model.decisions if decision.name in names]
        weights = [1] * len(chosen) + [-1] * len(beyond)
        program.row([*(column_of[d.name] for d in chosen), *beyond], weights, low=sum(d.low for d in chosen))
        program.rows([(later[most:], 1), (earlier[: jobs - most], -1)], low=0)
        for lag, flag in enumerate(beyond, least):
            pair = later[lag:], earlier[: jobs - lag]
            program.rows([(pair[0], 1), (pair[1], -1), (flag, slack(*pair))], low=0)

    for j, name in enumerate(model.names):
        times, most = slow.path.row(j + 1), fast.layout.servers[j]
        lagged(starts[j], departures[j], slow.layout.servers[j], most, [f"{name}.servers"])
        if most == 1:
            program.rows([(departures[j], 1), (starts[j], -1)], low=times)
        else:  # which start each departure belongs to is a decision too
            k, i = np.nonzero(np.tri(jobs, k=most - 1))
            matched, big = (
                program.columns(len(k), 0, 1, whole=True),
                slack(departures[j, k], starts[j, i], times[i]),
            )
            program.rows([(departures[j, k], 1), (starts[j, i], -1), (matched, -big)], low=times[i] - big)
            program.rows([(departures[j, 1:], 1), (departures[j, :-1], -1)], low=0)
            for job in range(jobs):
                program.row(matched[k == job], 1, 1, 1)
                program.row(matched[i == job], 1, 1, 1)
        if j + 1 < stages:
            program.rows([(starts[j + 1], 1), (departures[j], -1)], low=0)
            room = [run.layout.places[j] + run.layout.servers[j + 1] for run in (slow, fast)]
            names = [f"{name}.buffer_after", f"{model.names[j + 1]}.servers"]
            lagged(starts[j] if model.before else departures[j], departures[j + 1], room[0], room[1], names)
    return starts, departures
