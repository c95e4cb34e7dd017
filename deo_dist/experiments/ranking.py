"""Ranking methods by what holds on fresh replicates, and saying so in words."""

import math
from collections.abc import Callable
from statistics import fmean

from deo_dist.experiments.statistics import (
    GUARANTEES,
    Row,
    grouped,
    is_compared,
    ranks,
    relative_gap,
    share_a_sample,
    sign,
    standings,
)
from deo_dist.solving.trial import MISSES
from deo_dist.words import counted, in_words

_LISTED = 15  # cases, in one sentence
_TRULY = "true_wins", "true_losses", "true_p"
_ON_SAMPLE = "reference_wins", "reference_losses", "sign_test_p"


class Tally(str):
    """A sentence that only lists a figure for each method, which the summary table also has."""


def with_true_gaps(runs: list[Row]) -> list[Row]:
    """Rank each run among those on its case and seed. A design that truly misses has no gap."""
    for rivals in grouped(runs, "case", "seed").values():
        if all(run["error"] for run in rivals) or not is_compared(rivals[0]):
            for run in rivals:
                run["true_gap"] = run["rank"] = None
            continue
        keys = standings(rivals)
        for run, (tier, value), rank in zip(rivals, keys, ranks(rivals, "min"), strict=True):
            holds = tier == 0 and run["verdict"] is not None
            run["true_gap"] = relative_gap(sign(run) * value, sign(run) * min(keys)[1]) if holds else None
            run["rank"] = int(rank) if rank.is_integer() else rank
    return runs


def verdict(
    runs: list[Row], summary: list[Row], paired: list[Row], first: str, across: list[str]
) -> list[str]:
    """Return a few sentences on the method `first` against the others, with those `across` the cases."""
    if not runs:
        return ["No run has ended."]
    if all(run["error"] for run in runs):
        return ["Every run failed."]
    tested = any(run["verdict"] for run in runs)
    # A method whose runs all failed is neither level with another nor behind it.
    ran = {(run["case"], run["method"]) for run in runs if not run["error"]}
    paired = [p for p in paired if {(p["case"], p["method"]), (p["case"], p["reference"])} <= ran]
    paired = [pair for pair in paired if pair["true_wins"] + pair["true_ties"] + pair["true_losses"]]
    cases = {
        case: pairs for (case,), pairs in grouped(paired, "case").items() if pairs[0]["reference"] == first
    }
    by_case, sentences = grouped(runs, "case"), []
    if failed := [case for (case,) in by_case if not any(case == each for each, _ in ran)]:
        sentences.append(f"Every run failed in {_listed(failed)}.")
    if not paired and len(grouped(runs, "method")) > 1:
        sentences.append("No two methods have runs that can be compared on the same case and seed.")
    fresh = _against_rivals(first, cases, _TRULY, len(by_case)) if cases and tested else []
    if fresh:
        sentences += [f"On fresh replicates, {fresh[0]}", *fresh[1:]]
        for (group,), alike in grouped(runs, "group").items():
            named = {run["case"] for run in alike}
            if means := _mean_ranks([row for row in summary if row["case"] in named]):
                where = f"the {f'{group} ' if group else ''}cases that each entered"
                kind = str if group else Tally  # the summary table does not separate the groups
                sentences.append(kind(f"The mean ranks, over {where}, are: {means}."))
    if cases := {case: pairs for case, pairs in cases.items() if share_a_sample(by_case[case,])}:
        standing, *lists = _against_rivals(first, cases, _ON_SAMPLE, len(by_case))
        if not fresh:
            sentences += [f"On the search's own samples, {standing}", *lists]
        elif standing != fresh[0]:  # the cases are listed once, by the stronger evidence
            sentences.append(f"On the search's own samples, {standing}")
        sentences += _quicker(first, cases, summary)
    sentences += across + _guarantees(runs)
    if tested:
        missing = _tally(runs, lambda run: run["verdict"] == MISSES)
        sentences.append(
            Tally(f"Designs that miss their target on fresh replicates: {missing}.")
            if missing
            else "No design is shown to miss its target on fresh replicates."
        )
    for title, counts in (
        ("Proven on the sample", _tally(runs, lambda run: run["status"] in ("optimal", "infeasible"))),
        ("No design found", _tally(runs, lambda run: run["status"] == "unknown" and not run["design"])),
        ("Could not be validated", _tally(runs, lambda run: bool(run["validation_error"]))),
        ("Failed", _tally(runs, lambda run: run["status"] == "failed")),
    ):
        if counts:
            sentences.append((str if "validated" in title else Tally)(f"{title}: {counts}."))
    seeds = len(grouped(runs, "seed"))
    sentences.append(f"These findings rest on {counted(len(runs), 'run')} and {counted(seeds, 'seed')}.")
    if paired:
        sentences[-1] += (
            " Within a case, a method is ahead of another if it wins on more seeds than it loses."
        )
    if paired and seeds < 6:
        sentences[-1] += " It takes at least 6 seeds for that to be significant."
    return sentences


def _guarantees(runs: list[Row]) -> list[str]:
    sentences = []
    for (method, confidence), alike in grouped(
        (r for r in runs if r["guarantee"]), "method", "confidence"
    ).items():
        counts = ", ".join(f"{word} {sum(run['guarantee'] == word for run in alike)}" for word in GUARANTEES)
        sentences.append(
            f"Guarantees of {method} at {100 * confidence:g}%, where the optimum is known: {counts}."
        )
    return sentences


def _tally(runs: list[Row], counts: Callable[[Row], bool]) -> str:
    found = [
        (method, sum(map(counts, alike)), len(alike)) for (method,), alike in grouped(runs, "method").items()
    ]
    return ", ".join(f"{method} {count} of {total}" for method, count, total in found if count)


def _listed(parts: list[str]) -> str:
    return "; ".join(parts[:_LISTED]) + (f"; and {len(parts) - _LISTED} more" if len(parts) > _LISTED else "")


def _mean_ranks(summary: list[Row]) -> str:
    ranked = grouped((row for row in summary if row["rank"]), "method")
    means = sorted(
        (fmean(row["rank"] for row in rows), method, len(rows)) for (method,), rows in ranked.items()
    )
    is_uneven = len({cases for _, _, cases in means}) > 1
    return ", ".join(
        f"{method} {mean:.1f}" + f" ({counted(cases, 'case')})" * is_uneven for mean, method, cases in means
    )


def _against_rivals(
    first: str, cases: dict[str, list[Row]], keys: tuple[str, str, str], total: int
) -> list[str]:
    """Return a sentence on how the method `first` stands, and then the cases that it loses or ties.

    Of the benchmark's `total` cases, `cases` has those in which the method has a rival.
    """
    wins, losses, p = keys
    behind, level = {}, {}
    for case, pairs in cases.items():
        if better := [pair for pair in pairs if pair[losses] > pair[wins]]:
            best = max(better, key=lambda pair: pair[losses] - pair[wins])
            others = f"; {len(better)} rivals are ahead" if len(better) > 1 else ""
            score = f"better on {counted(best[losses], 'seed')} and worse on {best[wins]}, p = {best[p]:.2g}"
            behind[case] = f"{best['method']} is {score}{others}"
        elif equal := [pair["method"] for pair in pairs if pair[losses] == pair[wins]]:
            level[case] = f"with {in_words(equal)}"
    if len(cases) == 1:
        where = (
            "the only case" if total == 1 else f"{next(iter(cases))}, the only case in which it has a rival"
        )
        if behind:
            return [f"{first} is behind the best rival in {where}: {behind.popitem()[1]}."]
        if level:
            return [f"{first} is level {level.popitem()[1]} in {where}, and no rival is ahead."]
        return [f"{first} is ahead of every rival in {where}."]
    counts = {
        "ahead of every rival": len(cases) - len(behind) - len(level),
        "level with the best rival": len(level),
        "behind the best rival": len(behind),
    }
    (standing, count), *rest = (pair for pair in counts.items() if pair[1])
    share = _share_of(count, len(cases)) + " in which it has a rival" * (len(cases) < total)
    parts = [f"{standing} in {share}", *(f"{each} in {n}" for each, n in rest)]
    return [f"{first} is {in_words(parts)}."] + [
        f"{first} {verb} in {_listed([f'{case} ({detail})' for case, detail in part.items()])}."
        for verb, part in (("is behind", behind), ("is level", level))
        if part
    ]


def _share_of(count: int, cases: int) -> str:
    if count < cases:
        return f"{count} of {cases} cases"
    return "both cases" if cases == 2 else f"all {cases} cases"


def _quicker(first: str, cases: dict[str, list[Row]], summary: list[Row]) -> list[str]:
    effort = {(row["case"], row["method"]): row["median_processor_seconds_to_best"] for row in summary}
    found = []
    for case, pairs in cases.items():
        as_good = [pair["method"] for pair in pairs if pair["reference_wins"] <= pair["reference_losses"]]
        if sooner := [
            name for name in as_good if (effort[case, name] or math.inf) < (effort[case, first] or 0)
        ]:
            found.append(f"{case} ({', '.join(sooner)})")
    return (
        [f"A rival is as good on the sample, with a lower median processor time, in {_listed(found)}."]
        if found
        else []
    )
