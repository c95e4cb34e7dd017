"""Comparing a benchmark's runs.

The seed is the unit of evidence: repeats on one sample are averaged before any interval or test.
"""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, Literal

import numpy as np
from scipy import stats

from deo_dist.numerics.arrays import Floats
from deo_dist.solving.trial import MEETS, MISSES
from deo_dist.statistics.intervals import mean_interval

Row = dict[str, Any]
Histories = dict[int, list[Row]]
_RATIOS = {
    "simulation_ratio": "simulations",
    "replication_ratio": "replications",
    "processor_ratio": "processor_seconds",
}
GUARANTEES = HELD, BROKEN, UNDECIDED = "held", "broken", "undecided"
WORK = ("seconds", "simulations", "replications", "processor_seconds")


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return dict(groups)


def sign(run: Row) -> int:
    """Return 1 if less of the run's objective is better, and otherwise -1."""
    if sense := run.get("sense"):
        return 1 if sense == "minimize" else -1
    return 1 if run["objective"] in ("cost", None) else -1  # as the first release stored it


def counts_as_meeting(run: Row) -> bool:
    """Return True unless the design is shown to miss by more than the experiment's tolerance."""
    if run.get("verdict") is None:  # a recommended design may miss on the sample
        return run.get("status") != "unknown" or run["value"] is None
    return run["verdict"] != MISSES or (run.get("missed_by") or math.inf) <= (run.get("tolerance") or 0)


def is_compared(run: Row) -> bool:
    """Return whether the run is ranked against the others on its case and seed. See comparable.py."""
    return bool(run.get("compared", True))


def held_out(runs: list[Row]) -> list[Row]:
    """Return the runs on the problems that no method was tuned on, unless there are none."""
    tuning = {run["case"] for run in runs if run.get("in_tuning")}
    return [run for run in runs if run["case"] not in tuning] or runs


def standings(rivals: list[Row]) -> list[tuple[int, float]]:
    """Return a key for each run on one case and seed. Lower is better.

    Designs that meet the targets come first, by their true value. Designs that miss follow, by how much they
    miss, and runs with no design come last. A run that ends `infeasible` has no design, but comes first if no
    rival has a design that meets the targets.
    """
    found = [standing(run) for run in rivals]
    if any(tier == 0 for tier, _ in found):
        return found
    return [
        (0, 0.0) if run["status"] == "infeasible" else key for run, key in zip(rivals, found, strict=True)
    ]


def ranks(rivals: list[Row], ties: Literal["min", "average"]) -> list[float]:
    """Rank the runs on one case and seed. `ties` is as in `scipy.stats.rankdata`.

    Each other method takes up one place however often it is repeated. It counts as ahead by the share of its
    repeats that are better.
    """
    keys, by_method = standings(rivals), defaultdict(list)
    for run, key in sorted(zip(rivals, keys, strict=True), key=lambda pair: pair[1]):
        by_method[run["method"]].append(key)

    def ahead(others: list[tuple[int, float]], key: tuple[int, float]) -> float:
        better = bisect_left(others, key)
        return (better if ties == "min" else (better + bisect_right(others, key)) / 2) / len(others)

    return [
        1 + math.fsum(ahead(others, key) for method, others in by_method.items() if method != run["method"])
        for run, key in zip(rivals, keys, strict=True)
    ]


def margins(runs: list[Row], method: str, rival: str) -> list[int]:
    """Return how far `method` is ahead of `rival` on each shared seed of one case. Repeats vote."""
    found = []
    for rivals in grouped(runs, "seed").values():
        keyed = list(zip(rivals, standings(rivals), strict=True))
        ours, theirs = ([key for run, key in keyed if run["method"] == name] for name in (method, rival))
        judged = [run for run in rivals if run["method"] in (method, rival)]
        if ours and theirs and (share_a_sample(judged) or any(run.get("verdict") for run in judged)):
            found.append(
                sum((mine < other) - (mine > other) for mine, other in itertools.product(ours, theirs))
            )
    return found


def standing(run: Row) -> tuple[int, float]:
    if run["value"] is None and run.get("verdict") is None:
        return 2, 0.0
    value = run["value"] if run.get("verdict") is None else run["true_value"]
    if run.get("validation_error"):
        return 1, math.inf
    if value is None or not counts_as_meeting(run):  # JSON has null for an infinite objective
        return 1, run.get("missed_by") or math.inf
    return 0, float(f"{sign(run) * value:.9g}")


def share_a_sample(runs: list[Row]) -> bool:
    """Return whether the runs' values are comparable, which fails if methods chose their own samples."""
    return len({run.get("sample") for run in runs if run["value"] is not None}) <= 1


def relative_gap(value: float, best: float) -> float:
    return abs(value - best) / (abs(best) or 1)


def incumbents(run: Row, history: list[Row]) -> list[Row]:
    """Return the points of the history that have a feasible design, each with its `value`."""
    side = "upper_bound" if sign(run) > 0 else "lower_bound"
    return [row | {"value": row[side]} for row in history if row[side] is not None]


def reached(run: Row, history: list[Row], value: float | None) -> Row:
    """Return the first point at which the run did as well as `value`, or an empty row."""
    if value is None:
        return {}
    good = (
        row for row in incumbents(run, history) if sign(run) * (row["value"] - value) <= 1e-9 * abs(value)
    )
    return next(good, {})


def with_gaps(runs: list[Row], histories: Histories) -> list[Row]:
    """Return `runs`, each compared with the best that any method found on its case and seed."""
    for rivals in grouped(runs, "case", "seed").values():
        found = [run for run in rivals if run["value"] is not None and run["status"] != "unknown"]
        found = found if share_a_sample(rivals) and is_compared(rivals[0]) else []
        best = min(found, key=lambda run: sign(run) * run["value"])["value"] if found else None
        for run in rivals:
            history, value = histories[run["run"]], run["value"]
            bound = run.get("lower_bound" if sign(run) > 0 else "upper_bound")
            run["best_known"] = best
            run["gap"] = None if best is None or run not in found else relative_gap(value, best)
            run["bound"] = bound
            run["proven_gap"] = None if bound is None or value is None else relative_gap(bound, value)
            final, at_best = reached(run, history, value), reached(run, history, best)
            if run["gap"] and _never_left_largest(run, final):
                final = {}  # the run made no progress, so its speed does not count
            for unit in WORK:
                run[f"{unit}_to_final"], run[f"{unit}_to_best"] = final.get(unit), at_best.get(unit)
    return runs


def _never_left_largest(run: Row, final: Row) -> bool:
    if (
        run.get("largest") is None
    ):  # the first release did not record it; its methods began with both extremes
        return bool(final) and final["simulations"] <= 2
    return bool(run["largest"])


def _by_seed(runs: list[Row], measure: Callable[[Row], float | None]) -> dict[int, float]:
    values = {
        seed: [v for run in alike if (v := measure(run)) is not None]
        for (seed,), alike in grouped(runs, "seed").items()
    }
    return {seed: float(np.mean(found)) for seed, found in values.items() if found}


def _with_interval(name: str, values: Iterable[float], transform: Callable[[float], float] = float) -> Row:
    figures = [None if v is None else transform(v) for v in mean_interval(list(values))]
    return dict(zip((name, f"{name}_low", f"{name}_high"), figures, strict=True))


def censored_median(times: Sequence[float], happened: Sequence[bool]) -> float | None:
    """Return the Kaplan-Meier median of `times`, which are censored where the event did not happen."""
    if not any(happened):
        return None
    curve = stats.ecdf(stats.CensoredData.right_censored(times, ~np.array(happened))).sf
    past = curve.quantiles[curve.probabilities <= 0.5 + 1e-12]
    return float(past[0]) if past.size else None


def _share(name: str, count: int, total: int) -> Row:
    """Return the columns for a share and its 95% Wilson limits."""
    limits = stats.binomtest(count, total).proportion_ci(method="wilson")
    return {name: count / total, f"{name}_low": float(limits.low), f"{name}_high": float(limits.high)}


def summarise(runs: list[Row]) -> list[Row]:
    """Return a row for each case and method."""
    summary = []
    for (case, method), alike in grouped(runs, "case", "method").items():
        done = [run for run in alike if run["status"] != "failed"]
        proven = [run["status"] in ("optimal", "infeasible") for run in done]
        verdicts = [run.get("verdict") for run in alike]
        row = {
            "case": case,
            "method": method,
            "runs": len(alike),
            "failed": len(alike) - len(done),
            "censored": sum(run["censored"] for run in done),
            "with_design": sum(run["value"] is not None for run in done),
            **_share("proven", sum(proven), len(alike)),
            "optimum": alike[0].get("optimum"),
        }
        for name, verdict in (("meets", MEETS), ("misses", MISSES)):
            share = _share(name, verdicts.count(verdict), len(alike))
            row |= share if any(verdicts) else dict.fromkeys(share)
        outcomes = [run["guarantee"] for run in alike if run.get("guarantee")]
        row["confidence"] = next((run["confidence"] for run in alike if run.get("confidence")), None)
        row |= {f"guarantees_{word}": outcomes.count(word) if outcomes else None for word in GUARANTEES}
        names = ["value", "cost", "gap", "bound", "proven_gap", "true_value", "true_gap", "missed_by", "rank"]
        for name in [*names, *(f"{unit}_to_final" for unit in WORK), "replications", "processor_seconds"]:
            values = list(filter(math.isfinite, _by_seed(done, methodcaller("get", name)).values()))
            # With few seeds, an interval can reach below zero where none of the values can.
            signed = min(values, default=0) < 0
            row |= _with_interval(name, values, float if signed else partial(max, 0.0))
        row["median_seconds_to_proof"] = censored_median([run["seconds"] for run in done], proven)
        done = list(filter(is_compared, done))
        for unit in WORK:
            hit = [run[f"{unit}_to_best"] is not None for run in done]
            ends = [
                run.get(f"{unit}_to_best" if ok else unit) or 0 for run, ok in zip(done, hit, strict=True)
            ]
            row[f"median_{unit}_to_best"] = censored_median(ends, hit)
        summary.append(row)
    return summary


def _sign_test(wins: int, losses: int) -> float | None:
    return float(stats.binomtest(wins, wins + losses).pvalue) if wins + losses else None


def _truly(runs: list[Row], method: str, rival: str) -> Row:
    """Count the seeds of one case on which `method` beats `rival`, ties with it and loses to it."""
    leads = margins(runs, method, rival)
    wins, losses = sum(lead > 0 for lead in leads), sum(lead < 0 for lead in leads)
    return {
        "true_wins": wins,
        "true_ties": leads.count(0),
        "true_losses": losses,
        "true_p": _sign_test(wins, losses),
    }


def compare(runs: list[Row], histories: Histories, leading: str | None = None) -> list[Row]:
    """Compare each method with the `leading` one, or else with the first, paired by seed.

    A run that finds no design loses to a run that finds any.
    """
    comparisons = []
    for (case,), of_case in grouped((run for run in runs if not run.get("contradicted")), "case").items():
        (first, ours), *others = sorted(
            grouped(of_case, "method").items(), key=lambda each: each[0] != (leading,)
        )
        reference = {run["seed"]: run for run in reversed(ours) if run["status"] != "failed"}
        direction, comparable = min(map(sign, of_case)), share_a_sample(of_case)

        def score(run: Row, direction: int = direction, comparable: bool = comparable) -> float | None:
            if run["status"] == "failed" or not comparable:
                return None
            return (
                math.inf if run["value"] is None or run["status"] == "unknown" else direction * run["value"]
            )

        def log_ratio(run: Row, unit: str, reference: dict[int, Row] = reference) -> float | None:
            mine, taken = reference.get(run["seed"]), run[f"{unit}_to_final"]
            needed = mine and reached(mine, histories[mine["run"]], run["value"]).get(unit)
            return math.log(taken / needed) if needed and taken else None

        base = _by_seed(ours, score)
        for (method,), theirs in others:
            pairs = [(value, base[seed]) for seed, value in _by_seed(theirs, score).items() if seed in base]
            excess = [0.0 if math.isclose(a, b, rel_tol=1e-9) else a - b for a, b in pairs]
            wins, losses = sum(e > 0 for e in excess), sum(e < 0 for e in excess)
            row = {"case": case, "reference": first[0], "method": method}
            row |= {"reference_wins": wins, "ties": len(excess) - wins - losses, "reference_losses": losses}
            row |= {"sign_test_p": _sign_test(wins, losses)} | _truly(of_case, first[0], method)
            row |= _with_interval("worse_by", filter(math.isfinite, excess))
            for name, unit in _RATIOS.items():
                row |= _with_interval(
                    name, _by_seed(theirs, partial(log_ratio, unit=unit)).values(), math.exp
                )
            comparisons.append(row)
    return comparisons


def main_effect(runs: list[Row], factor: str, measure: str) -> tuple[dict[Any, list[float]], float | None]:
    """Return the measure at each level of `factor`, and the Kruskal-Wallis p-value for equal levels."""
    measured = [run for run in runs if run[measure] is not None]
    # Times that all hit a limit differ only in how promptly the limit stopped them.
    testable = not (measure == "seconds" and all(run["censored"] for run in measured))
    levels = {
        level: [
            float(np.mean([run[measure] for run in unit])) for unit in grouped(alike, "case", "seed").values()
        ]
        for (level,), alike in grouped(measured, factor).items()
    }
    varied = len(levels) > 1 and len({value for values in levels.values() for value in values}) > 1
    return levels, float(stats.kruskal(*levels.values()).pvalue) if varied and testable else None


def interaction(runs: list[Row], first: str, second: str, measure: str) -> float | None:
    """Return the Kruskal-Wallis p-value for the hypothesis that two factors' effects are additive.

    The test compares the combinations of levels, once both main effects are taken off the values.
    """
    units = list(grouped([run for run in runs if run[measure] is not None], "case", "seed").values())
    rows = [unit[0] | {measure: np.mean([run[measure] for run in unit])} for unit in units]
    cells = grouped(rows, first, second)
    means = {
        factor: {
            level: np.mean([row[measure] for row in alike])
            for (level,), alike in grouped(rows, factor).items()
        }
        for factor in (first, second)
    }
    freedom = (len(means[first]) - 1) * (len(means[second]) - 1)
    if freedom < 1 or len(cells) < len(means[first]) * len(means[second]):
        return None
    aligned = [
        np.round([row[measure] - means[first][a] - means[second][b] for row in alike], 12)
        for (a, b), alike in cells.items()
    ]
    if np.ptp(np.concatenate(aligned)) == 0:
        return None
    return float(stats.chi2.sf(stats.kruskal(*aligned).statistic, freedom))


def bootstrap_band(curves: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the lower limit, mean and upper limit of `curves` [seed, point], by a 95% bootstrap."""
    count = len(curves)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), 1000) / count
    low, high = np.quantile(weights @ curves, [0.025, 0.975], axis=0)
    return low, curves.mean(axis=0), high
