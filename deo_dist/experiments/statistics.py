"""Comparing a benchmark's runs.

The seed is the unit of evidence: repeats on one sample are averaged before any interval or test.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import stats

from deo_dist.intervals import mean_interval

Row = dict[str, Any]
Histories = dict[int, list[Row]]


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return dict(groups)


def sign(run: Row) -> int:
    """1 if less of the run's objective is better, else -1."""
    if sense := run.get("sense"):
        return 1 if sense == "minimize" else -1
    return 1 if run["objective"] in ("cost", None) else -1  # as the first release stored it


def incumbents(run: Row, history: list[Row]) -> list[tuple[float, int, float]]:
    """Seconds, simulations and value at each point of the history that has a feasible design."""
    side = "upper_bound" if sign(run) > 0 else "lower_bound"
    return [(row["seconds"], row["simulations"], row[side]) for row in history if row[side] is not None]


def reached(run: Row, history: list[Row], value: float | None) -> tuple[float | None, int | None]:
    """The seconds and simulations that the run took to do as well as `value`, if it ever did."""
    for seconds, simulations, found in incumbents(run, history) if value is not None else []:
        if value is not None and sign(run) * (found - value) <= 1e-9 * abs(value):
            return seconds, simulations
    return None, None


def with_gaps(runs: list[Row], histories: Histories) -> list[Row]:
    """`runs`, each compared with the best that any method found on its case and seed."""
    for rivals in grouped(runs, "case", "seed").values():
        found = [run for run in rivals if run["value"] is not None]
        best = min(found, key=lambda run: sign(run) * run["value"])["value"] if found else None
        for run in rivals:
            history = histories[run["run"]]
            run["best_known"] = best
            run["gap"] = (
                None if best is None or run["value"] is None else abs(run["value"] - best) / (abs(best) or 1)
            )
            run["seconds_to_final"], run["simulations_to_final"] = reached(run, history, run["value"])
            run["seconds_to_best"], run["simulations_to_best"] = reached(run, history, best)
    return runs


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
    """The Kaplan-Meier median, where a run that ended first says only that it would have taken longer."""
    if not any(happened):
        return None
    curve = stats.ecdf(stats.CensoredData.right_censored(times, ~np.array(happened))).sf
    past = curve.quantiles[curve.probabilities <= 0.5 + 1e-12]
    return float(past[0]) if past.size else None


def summarise(runs: list[Row]) -> list[Row]:
    """A row for each case and method."""
    summary = []
    for (case, method), alike in grouped(runs, "case", "method").items():
        done = [run for run in alike if run["status"] != "failed"]
        proven = [run["status"] in ("optimal", "infeasible") for run in done]
        share = stats.binomtest(sum(proven), len(alike)).proportion_ci(method="wilson")
        row = {
            "case": case,
            "method": method,
            "runs": len(alike),
            "failed": len(alike) - len(done),
            "censored": sum(run["censored"] for run in done),
            "with_design": sum(run["value"] is not None for run in done),
            "proven": sum(proven) / len(alike),
            "proven_low": float(share.low),
            "proven_high": float(share.high),
        }
        for name in ("value", "cost", "gap", "seconds_to_final", "simulations_to_final"):
            values = _by_seed(done, itemgetter(name)).values()
            # With few seeds, an interval can reach below zero, where only an objective can be.
            row |= _with_interval(name, values, float if name == "value" else partial(max, 0.0))
        row["median_seconds_to_proof"] = censored_median([run["seconds"] for run in done], proven)
        hit = [run["seconds_to_best"] is not None for run in done]
        for unit in ("seconds", "simulations"):
            ends = [run[f"{unit}_to_best" if ok else unit] for run, ok in zip(done, hit, strict=True)]
            row[f"median_{unit}_to_best"] = censored_median(ends, hit)
        summary.append(row)
    return summary


def compare(runs: list[Row], histories: Histories) -> list[Row]:
    """Each method against the first, paired by seed. Finding no design loses to finding any."""
    comparisons = []
    for (case,), of_case in grouped(runs, "case").items():
        (first, ours), *others = grouped(of_case, "method").items()
        reference = {run["seed"]: run for run in reversed(ours) if run["status"] != "failed"}
        direction = min(map(sign, of_case))

        def score(run: Row, direction: int = direction) -> float | None:
            return (
                None
                if run["status"] == "failed"
                else math.inf
                if run["value"] is None
                else direction * run["value"]
            )

        def log_ratio(run: Row, reference: dict[int, Row] = reference) -> float | None:
            mine = reference.get(run["seed"])
            needed = mine and reached(mine, histories[mine["run"]], run["value"])[1]
            return math.log(run["simulations_to_final"] / needed) if needed else None

        base = _by_seed(ours, score)
        for (method,), theirs in others:
            pairs = [(value, base[seed]) for seed, value in _by_seed(theirs, score).items() if seed in base]
            excess = [0.0 if math.isclose(a, b, rel_tol=1e-9) else a - b for a, b in pairs]
            wins, losses = sum(e > 0 for e in excess), sum(e < 0 for e in excess)
            comparisons.append(
                {"case": case, "reference": first[0], "method": method}
                | {"reference_wins": wins, "ties": len(excess) - wins - losses, "reference_losses": losses}
                | {
                    "sign_test_p": float(stats.binomtest(wins, wins + losses).pvalue)
                    if wins + losses
                    else None
                }
                | _with_interval("worse_by", filter(math.isfinite, excess))
                | _with_interval("simulation_ratio", _by_seed(theirs, log_ratio).values(), math.exp)
            )
    return comparisons


def main_effect(runs: list[Row], factor: str, measure: str) -> tuple[dict[Any, list[float]], float | None]:
    """The measure at each level of `factor`, and the Kruskal-Wallis p-value that the levels are alike."""
    measured = [run for run in runs if run[measure] is not None]
    levels = {
        level: [
            float(np.mean([run[measure] for run in unit])) for unit in grouped(alike, "case", "seed").values()
        ]
        for (level,), alike in grouped(measured, factor).items()
    }
    varied = len(levels) > 1 and len({value for values in levels.values() for value in values}) > 1
    return levels, float(stats.kruskal(*levels.values()).pvalue) if varied else None
