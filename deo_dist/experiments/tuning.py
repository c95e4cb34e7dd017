"""Choosing the best setting of a method's grid on one group of problems."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from deo_dist.errors import InputError
from deo_dist.experiments.plan import PlannedRun
from deo_dist.experiments.schema import Entry, Experiment
from deo_dist.experiments.statistics import Row, grouped, ranks
from deo_dist.words import counted


@dataclass(frozen=True)
class Tuning:
    method: str
    group: str


class Experiments:
    """A benchmark's experiment and those that extended it. Where they disagree, the latest decides."""

    def __init__(self, parts: Sequence[Experiment]) -> None:
        self.parts, self.latest = parts, parts[-1]
        self.contenders = {s.title: s for part in parts for each in part.method for s in each.settings()}
        labelled = {
            setting.title: Tuning(each.title, each.tune_on) if each.tune_on else None
            for part in parts
            for each in part.method
            for setting in each.settings()
        }
        self.tunings = {label: tuning for label, tuning in labelled.items() if tuning}
        """The tuning of each setting, by the setting's label."""

    def entry(self, name: object) -> Entry:
        having = (part for part in reversed(self.parts) if any(each.name == name for each in part.problem))
        return self.latest.entry(name).model_copy(
            update={"group": next(having, self.latest).entry(name).group}
        )

    def is_held_out(self, label: str, problem: object) -> bool:
        """Return whether this setting runs on this problem only if it is the chosen setting."""
        return label in self.tunings and self.entry(problem).group != self.tunings[label].group


def split_at_tuning(
    runs: list[PlannedRun], experiments: Experiments
) -> tuple[list[PlannedRun], list[PlannedRun]]:
    """Return the runs that always take place, and the runs that wait for the choice of a setting."""
    first, waiting = list[PlannedRun](), list[PlannedRun]()
    for run in runs:
        (waiting if experiments.is_held_out(run.label, run.factors.get("problem")) else first).append(run)
    tried = {experiments.tunings.get(run.label) for run in first}
    for tuning in {experiments.tunings[run.label] for run in waiting} - tried:
        raise InputError(f"tune_on: {tuning.method} fits no problem in the group {tuning.group!r}")
    return first, waiting


def one_setting(waiting: list[PlannedRun], experiments: Experiments) -> list[PlannedRun]:
    """Return the runs of each method's first setting, as placeholders for the setting to be chosen."""
    firsts = {experiments.tunings[run.label]: run.label for run in reversed(waiting)}
    return [run for run in waiting if run.label in firsts.values()]


def rank_settings(runs: list[Row]) -> list[Row]:
    """Return a row for each setting of each tuned method, with the best of each method first.

    Settings are ranked against each other on each case and seed of their group. A tie in the mean rank goes
    to the setting that took fewer replications, and then to the one that is listed first.
    """
    table = []
    tried = [run for run in runs if run["in_tuning"]]
    for (method, group), own in grouped(tried, "tuned", "tuned_on").items():
        settings, scored = grouped(own, "method"), []
        for rivals in grouped(own, "case", "seed").values():
            scored += [run | {"place": k} for run, k in zip(rivals, ranks(rivals, "average"), strict=True)]
            # For example, a setting that does not fit this case.
            absent = settings.keys() - grouped(rivals, "method").keys()
            scored += [rivals[0] | {"method": label, "place": len(settings)} for (label,) in absent]
        rows = [
            {
                "method": method,
                "group": group,
                "setting": label,
                "mean_rank": _mean_of_cases(grouped(scored, "method")[label,]),
                "replications": fmean(run["replications"] for run in alike),
            }
            for (label,), alike in settings.items()
        ]
        rows.sort(key=lambda row: (round(row["mean_rank"], 9), row["replications"]))
        table += [row | {"chosen": row is rows[0]} for row in rows]
    return table


def _mean_of_cases(runs: Iterable[Row]) -> float:
    return fmean(fmean(run["place"] for run in alike) for alike in grouped(runs, "case").values())


def chosen_in(settings: list[Row]) -> set[str]:
    return {row["setting"] for row in settings if row["chosen"]}


def tuning_in_words(settings: list[Row]) -> list[str]:
    sentences = []
    for (method, group), rows in grouped(settings, "method", "group").items():
        best, *others = rows
        tied = sum(round(row["mean_rank"] - best["mean_rank"], 9) == 0 for row in others)
        settings_tried = counted(len(rows), "setting")
        found = f"{best['setting']} has the best mean rank of the {settings_tried}, {best['mean_rank']:.2f}"
        if tied:
            found = (
                f"{tied + 1} of the {settings_tried} tie for the best mean rank. "
                f"{best['setting']} was chosen, because none of the others took fewer replications"
            )
        sentences.append(f"{method} was tuned on the group {group}, where {found}.")
    return sentences
