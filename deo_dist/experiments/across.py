"""Tests of the differences between methods across problems (Demšar, 2006). Each case is one observation."""

import itertools
from collections.abc import Sequence
from statistics import fmean

import numpy as np
from scipy import stats

from deo_dist.experiments.statistics import Row, grouped, is_compared, margins, ranks

LEVEL = 0.05
_MOST_EXACT = 300  # cases


def holm(p_values: Sequence[float]) -> list[float]:
    """Return Holm's adjusted p-values, in the order given."""
    adjusted, largest = [1.0] * len(p_values), 0.0
    for step, k in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        largest = adjusted[k] = min(max(largest, (len(p_values) - step) * p_values[k]), 1.0)
    return adjusted


def _cases_of(runs: list[Row]) -> dict[str, set[str]]:
    return {method: {run["case"] for run in alike} for (method,), alike in grouped(runs, "method").items()}


def friedman(runs: list[Row]) -> list[Row]:
    """Return a row for each group of problems and method, with its mean rank and the group's test.

    The test needs every method on every case. If some do not fit all cases, it takes the largest such table.
    """
    rows = []
    for (group,), own in grouped(filter(is_compared, runs), "group").items():
        entered = _cases_of(own)
        order = sorted(entered, key=lambda method: -len(entered[method]))
        tables = [
            (order[:k], set.intersection(*(entered[each] for each in order[:k])))
            for k in range(len(order), 2, -1)
        ]
        if not (tables := [table for table in tables if len(table[1]) > 1]):
            continue
        methods, cases = max(tables, key=lambda table: len(table[0]) * len(table[1]))
        inside = [run for run in own if run["method"] in methods and run["case"] in cases]
        by_case = [_places(alike, methods) for alike in grouped(inside, "case").values()]
        columns = list(zip(*by_case, strict=True))
        test = stats.friedmanchisquare(*columns) if any(len(set(each)) > 1 for each in by_case) else None
        facts = {
            "cases": len(cases),
            "statistic": float(test.statistic) if test else 0.0,
            "p": float(test.pvalue) if test else 1.0,
        }
        found = [
            {"group": group, "method": method, "mean_rank": fmean(column)} | facts
            for method, column in zip(methods, columns, strict=True)
        ]
        rows += sorted(found, key=lambda row: row["mean_rank"])
    return rows


def _places(runs: list[Row], methods: list[str]) -> list[float]:
    """Rank the methods in one case, by their mean rank over its seeds."""
    own: dict[str, list[float]] = {method: [] for method in methods}
    for rivals in grouped(runs, "seed").values():
        for run, rank in zip(rivals, ranks(rivals, "average"), strict=True):
            own[run["method"]].append(rank)
    return [float(rank) for rank in stats.rankdata([round(fmean(own[method]), 9) for method in methods])]


def pairwise(runs: list[Row]) -> list[Row]:
    """Return Wilcoxon's signed-rank test for each pair of methods, with Holm's correction in each group.

    A case's difference is the share of its seeds that the first method wins, less the share that it loses.
    So it depends neither on the scale of the objective nor on the other methods.
    """
    rows = []
    for (group,), own in grouped(filter(is_compared, runs), "group").items():
        entered, by_case, found = _cases_of(own), grouped(own, "case"), []
        for method, rival in itertools.combinations(entered, 2):
            if len(cases := sorted(entered[method] & entered[rival])) < 2:
                continue
            by_seed = (margins(by_case[case,], method, rival) for case in cases)
            leads = [fmean((margin > 0) - (margin < 0) for margin in each) for each in by_seed]
            wins, losses = sum(lead > 0 for lead in leads), sum(lead < 0 for lead in leads)
            signed, p = _wilcoxon(leads)
            row = {"group": group, "method": method, "rival": rival, "cases": len(cases)}
            found.append(
                row
                | {"wins": wins, "ties": len(cases) - wins - losses, "losses": losses}
                | {"ahead": method if signed > 0 else rival if signed < 0 else None, "p": p}
            )
        rows += [row | {"holm_p": p} for row, p in zip(found, holm([row["p"] for row in found]), strict=True)]
    return rows


def _wilcoxon(leads: list[float]) -> tuple[float, float]:
    """Return the sum of the signed ranks, and its two-sided p-value.

    With equal leads, SciPy's exact distribution does not hold and its approximation is too bold.
    So the distribution is built from the actual ranks, each of which is positive with a chance of one half.
    """
    decided = np.array([round(lead, 9) for lead in leads if lead])
    doubled = (2 * stats.rankdata(abs(decided))).astype(int)  # ties have ranks that end in a half
    signed = float(np.sign(decided) @ doubled) / 2
    if len(decided) > _MOST_EXACT:
        return signed, float(stats.wilcoxon(decided, correction=True).pvalue)
    chances = np.ones(1)
    for rank in doubled:
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    smaller = min(doubled[decided > 0].sum(), doubled[decided < 0].sum())
    return signed, min(2 * float(chances[: smaller + 1].sum()), 1.0)


def across_in_words(overall: list[Row], pairs: list[Row]) -> list[str]:
    sentences = []
    for (group,), tested in grouped(pairs, "group").items():
        rows = [row for row in overall if row["group"] == group]
        clear = [
            "{} is significantly ahead of {}".format(
                *(row["method"], row["rival"])[:: 1 if row["ahead"] == row["method"] else -1]
            )
            for row in tested
            if row["holm_p"] <= LEVEL
        ]
        found = "; ".join(clear[:5]) + (f"; and {len(clear) - 5} more pairs differ" if len(clear) > 5 else "")
        cases = f"the {f'{group} ' if group else ''}cases"
        overall_p = f" (Friedman's p = {rows[0]['p']:.2g})" if rows else ""
        sentences.append(
            f"Across {cases}{overall_p}, at the {LEVEL:.0%} level with Holm's correction, "
            f"{found or 'no two methods differ significantly'}."
        )
    return sentences
