"""Problems with no proof: `deo` beside `optuna` and `aha-ps1`, at equal budgets of replications."""

import functools
import math
from typing import NamedTuple

import numpy as np
from benchmarks.measuring import STUDIES, say, section

from deo_dist import Study, load_study, solve
from deo_dist.problem import Problem
from deo_dist.statistics.intervals import half_width

FRESH_SEED = 10**6


class Case(NamedTuple):
    study: Study
    replications: int
    fresh: int
    """How many replicates judge a design. All designs get the same ones."""
    optima: tuple = ()
    confidence: float | None = None


def cases():
    def field(name):
        return load_study(STUDIES / f"field/{name}.toml")

    sizing, shop = field("facility-sizing"), load_study(STUDIES / "networks/repair-shop.toml")
    table = sizing.with_sample(replicates=200).table()
    table["simulator"]["function"] = "facilities:one_day"
    return {
        "flow-line": Case(field("flow-line"), 3000, 1000, ((6, 7, 7, 12, 8), (7, 7, 6, 8, 12))),
        "inventory": Case(field("inventory"), 2000, 2000, ((20, 53),)),
        "inventory-service": Case(field("inventory-service"), 2000, 2000, ((31, 61),)),
        "dual-sourcing": Case(field("dual-sourcing"), 1000, 2000),
        "facility-one-day": Case(Study(**table), 10_000, 1000),
        "facility-sizing": Case(sizing, 1000, 1000),
        "facility-confirmed": Case(sizing, 4000, 1000, confidence=0.95),
        "walk-in-clinic": Case(load_study(STUDIES / "networks/walk-in-clinic.toml"), 600, 100),
        "repair-shop": Case(shop, 400, 60),
        "repair-shop-confirmed": Case(shop, 1200, 60, confidence=0.95),
    }


def entrants(case):
    """A baseline that gives every design all replicates may do better with fewer, so it runs both ways."""
    replicates = case.study.sample.replicates
    yield "deo", "deo", {}, replicates
    yield "optuna", "optuna", {}, replicates
    yield "aha-ps1", "aha-ps1", {}, replicates
    if replicates >= 8 and not case.confidence:
        yield "optuna/third", "optuna", {}, math.ceil(replicates / 3)
        yield "aha-ps1/growing", "aha-ps1", {"replicates": "growing"}, replicates


def judge_for(name, case):
    # Days are independent, so the one-day form is judged on long replicates too.
    study = cases()["facility-sizing"].study if name == "facility-one-day" else case.study
    problem = Problem(study.with_sample(seed=FRESH_SEED, replicates=case.fresh))

    @functools.cache
    def judge(design):
        values = [problem.model.simulate(np.array([design], float), r)[0] for r in range(case.fresh)]
        outcome = problem.outcome(design, np.array(values))
        value = outcome.metrics[problem.optimised] if problem.optimised else problem.cost(design)
        return value, problem.feasible(outcome)

    return judge


@section
def unproven(options):
    """the true value of each method's design, and how many meet their limits; give --seeds 1 2 ... 20"""
    for name, case in cases().items():
        if options.problems and name not in options.problems:
            continue
        judge, ours = judge_for(name, case), None
        keys = {"max_replications": case.replications, "confidence": case.confidence}
        for label, method, settings, replicates in entrants(case):
            study = case.study.with_sample(replicates=replicates)
            results = [
                solve(study, method=method, options=settings, seed=seed, workers=0, track=False, **keys)
                for seed in options.seeds
            ]
            designs = [tuple(result.design.values()) if result.design else None for result in results]
            values, meets = np.array([judge(d) if d else (math.nan, False) for d in designs], float).T
            ours = values if ours is None else ours
            gaps = (values - ours)[np.isfinite(values - ours)]
            say(
                problem=name,
                method=label,
                value=f"{np.nanmean(values):.6g}",
                minus_deo=f"{gaps.mean():.3g}±{half_width(gaps, 0.025):.2g}" if len(gaps) > 1 else "",
                no_design=designs.count(None),
                meets=int(meets.sum()),
                at_optimum=sum(design in case.optima for design in designs),
                range=f"{np.nanmin(values):.6g}..{np.nanmax(values):.6g}",
                seconds=np.mean([result.seconds["search"] for result in results]),
            )
