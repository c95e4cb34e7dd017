"""Simulation and optimisation as one program on HiGHS (Alfieri and Matta; Zhang and Matta)."""

import math

import numpy as np

from deo_dist.errors import InputError
from deo_dist.inputs.section import Count
from deo_dist.methods.base import Method
from deo_dist.methods.certify import certify
from deo_dist.methods.downtime.benders import explore
from deo_dist.methods.downtime.envelope import Choice, Envelope
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.master import Master
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import DesignProgram
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Amount
from deo_dist.study.metric_names import RATES


class WholeMilp(Method):
    most_rows: Count = 500_000
    """Larger programs are refused."""
    certify: bool = True
    """Whether the method includes `deo`'s proof of the optimum, since HiGHS's cannot be exported."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not problem.model.offers(DesignProgram):
            return "it is written for lines"
        if problem.reductions:
            return None
        if problem.uneven_prices:
            return "it needs the same cost for every unit, so `owned` must not be above `min` here"
        if problem.study.levels or any(
            sense != (1 if metric in RATES else -1) for metric, sense in problem.senses
        ):
            return "a program may delay events, so it needs linear metrics that no delay improves"
        if problem.optimised and problem.study.sample.warmup:
            return "after a warm-up, throughput can be its target but not its objective"
        if problem.replicates > 1 and any(metric in RATES for metric in problem.target_metrics):
            return "mean throughput over replicates is not linear"
        if problem.optimised and problem.optimised not in RATES:
            return "the only metric that it optimises is throughput"
        return None

    def check(self, problem: Problem) -> None:
        if (rows := problem.model.needs(DesignProgram).design_rows() * problem.replicates) > self.most_rows:
            raise InputError(
                f"milp would need about {rows:,} rows, and the limit is {self.most_rows:,}; "
                "lower sample.jobs, narrow the ranges, or raise the option most_rows"
            )

    def solve(self, search: Search) -> None:
        search.submit([search.problem.bottom, search.problem.top], gradient=bool(search.problem.reductions))
        if settle_by_extremes(search):
            return
        if search.problem.reductions:
            _reduce(search)
        else:
            _allocate(search)
        if self.certify:
            certify(search)
        else:
            search.prove(math.inf)


def _reduce(search: Search) -> None:
    problem, model = search.problem, search.problem.model.needs(DesignProgram)
    envelope = Envelope(problem, search.evaluate([problem.bottom, problem.top]), search.allowance, "milp")
    for replicate in range(problem.replicates):
        envelope.tie(replicate, model.add_designs(envelope.program, envelope.x, replicate).leaving)

    def attempt(choice: Choice) -> None:
        # HiGHS's last choice may come after the time limit, but should still be simulated.
        limits = search.allowance.limits
        search.allowance.limits = limits + Amount(math.inf)
        try:
            [outcome] = search.evaluate([choice.design], gradient=True)
            search.evaluate(envelope.repairs(choice, outcome), gradient=True)
        finally:
            search.allowance.limits = limits

    explore(search, envelope, attempt)


def _allocate(search: Search) -> None:
    problem, model = search.problem, search.problem.model.needs(DesignProgram)
    master = Master(problem, search.allowance.interrupted, mip_feasibility_tolerance=1e-9)
    program = master.program
    runs = [model.add_designs(program, master.x, replicate) for replicate in range(problem.replicates)]
    entered, left = [run.entering for run in runs], [run.leaving for run in runs]
    arrived, jobs = sum(run.mean_arrival / len(runs) for run in runs), len(left[0])

    smallest = search.result(problem.bottom).metrics
    base = smallest["throughput"] / (1 + smallest.get("throughput_gain", 0.0))
    for limit in problem.limits:
        if limit.metric in RATES:
            rate = limit.value if limit.metric == "throughput" else base * (1 + limit.value)
            # The program may delay the end of the warm-up, so it can promise more than a design gives.
            ends = np.append(left[0][-1], runs[0].warmed)
            program.row(ends, [1, -1][: len(ends)], high=jobs / rate if rate > 0 else math.inf)
        else:
            events = np.concatenate(entered if limit.metric == "mean_wait" else left)
            program.row(events, 1, high=(limit.value + arrived) * len(events))
    if problem.optimised:
        money = float(problem.unit_costs.max()) or 1.0
        program.row(master.x, problem.unit_costs / money, high=(problem.budget - problem.fixed_cost) / money)
        program.set_costs(master.x, 0)
        program.set_costs(left[0][-1:], base if 0 < base < math.inf else 1)

    while True:
        with search.in_master():
            proposal = master.solve(search.allowance.remaining)
        outcome = search.result(proposal.design) if proposal.design else None
        if not proposal.finished:
            if not problem.optimised:
                search.prove(proposal.bound)
            search.allowance.give_up()
        if outcome is None or problem.feasible(outcome):
            return
        if problem.excess(outcome) <= 0:  # the design overspends within HiGHS's tolerance
            return
        if problem.monotone:
            master.exclude_below(outcome.design)  # the design passed only within HiGHS's tolerance
        else:
            master.exclude(outcome.design)
