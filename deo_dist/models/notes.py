"""The notes that other code needs to recognise. Each is a string whose class says what it is about."""

import re
from collections.abc import Collection
from typing import ClassVar

from deo_dist.errors import in_one_line
from deo_dist.study.metric_names import BASE

_NOT_LONG_RUN = "Waiting grows with the length of the run, so these times are not long-run values."
EXHAUSTED = "Every design that could be better was simulated, so the proof assumes nothing."


class Note(str):
    kind: ClassVar[str]
    """The name of this class in result.json."""


class Detail(Note):
    """Background that is never shown as a warning."""

    kind = "detail"


class Broken(Note):
    """The design breaks the budget or a constraint on a sum of decisions."""

    kind = "broken"


class CannotFinish(Note):
    """A run of the design deadlocks or overflows. One such run is enough for the design to miss."""

    kind = "cannot finish"

    @classmethod
    def seen(cls, where: str) -> "CannotFinish":
        return cls(f"This design deadlocks or overflows {where}, so it meets no target.")


class MayDeadlock(Note):
    kind = "may deadlock"


class WideGap(Note):
    """Advice on the gap between a confirmed design and its bound."""

    kind = "wide gap"


class Inconclusive(Note):
    """There were too few replicates for a verdict. A later, larger test replaces this note."""

    kind = "inconclusive"


class CheaperMayDo(Note):
    kind = "cheaper may do"


class Outdated(Note):
    """The result comes from an earlier release with a fault that may affect it."""

    kind = "outdated"


class Unstable(Note):
    kind = "unstable"

    @classmethod
    def because(cls, subject: str, cause: str) -> "Unstable":
        return cls(f"{subject} is unstable: {cause}. {_NOT_LONG_RUN}")

    @classmethod
    def by_backlog(cls, jobs: int) -> "Unstable":
        return cls(
            f"The network looks unstable: {jobs:,} jobs were inside when arrivals stopped. {_NOT_LONG_RUN}"
        )

    @classmethod
    def nearly(cls, subject: str, cause: str) -> "Unstable":
        return cls(f"{subject} is unstable, or too close to it for this sample to tell: {cause}.")


class Unproven(Note):
    kind = "unproven"

    @classmethod
    def of(cls, metric: str, reason: str, *, few: bool) -> "Unproven":
        """If the designs are `few`, the note also suggests trying them all."""
        return cls(
            f"No proof: it is not known that more of a decision always helps {metric}{reason}. "
            "So the designs that were not simulated cannot be ruled out."
            + " The method `enumeration` simulates them all."
            * few
        )


class Overtime(Note):
    kind = "overtime"

    @classmethod
    def of(cls, crew: str, share: float, can_pause: bool) -> "Overtime":
        pause = ', or set at_shift_end = "pause"' * can_pause
        return cls(
            f"The design relies on unpaid overtime: work at {crew} goes on after shifts end, which adds "
            f"about {share:.0%} to the time on duty. Limit {crew}.overtime in a constraint, or give it a "
            f"weight in the objective{pause}."
        )


class PartOfCycle(Note):
    kind = "part of the cycle"

    @classmethod
    def of(cls, span: float, cycle: float) -> "PartOfCycle":
        return cls(
            f"The sample ends at time {span:g}, before the cycle of {cycle:g} does, so the result says "
            "nothing about the rest of the cycle. Give [sample] a horizon of one or more whole cycles."
        )


class BadFit(Note):
    kind = "bad fit"


class WithinFitError(Note):
    kind = "within the fit's error"

    @classmethod
    def of(cls, metric: str, error: float, margin: float, *, is_estimated: bool) -> "WithinFitError":
        uncertain, spare = (float(f"{100 * share:.2g}") for share in (error, margin))
        return cls(
            f"The real system may miss {metric}: a log of this length leaves it uncertain by about "
            f"{uncertain:g}%, and the design has {spare:g}% to spare. "
            + (
                "Use"
                if is_estimated
                else "Run `deo fit` again, which now writes `estimated_from`, and then use"
            )
            + " `deo solve --confidence 0.95` to allow for that error."
        )


class FreshError(Note):
    """The search's result stands, but the design was not tested beyond the search's own sample."""

    kind = "fresh error"

    @classmethod
    def of(cls, error: object) -> "FreshError":
        places = re.findall(r'File "(.*)", line (\d+)', str(error))
        where = " (in {}, line {})".format(*places[-1]) if places else ""
        return cls(
            f"The design could not be run beyond its sample: {in_one_line(str(error)).rstrip('.')}{where}."
        )

    @classmethod
    def not_reached(cls) -> "FreshError":
        return cls("The run ended before the design was tested on fresh replicates. Run `deo validate`.")


class StartUp(Note):
    kind = "start-up"

    @classmethod
    def of(cls, metric: str, now: float, later: float, keys: str) -> "StartUp":
        return cls(
            f"The start-up biases {metric}: it is {now:.3g} in these runs, and {later:.3g} after a longer "
            f"warm-up. Unless the real system also starts like this, set {keys} in [sample], and lengthen "
            "the warm-up until this warning goes away."
        )


class Reconstruction(Note):
    kind = "reconstruction"

    @classmethod
    def of(cls, method: str) -> "Reconstruction":
        return cls(f"{method} is a reconstruction; its constants are not known to be the published ones.")


class LeftOut(Note):
    kind = "left out"

    @classmethod
    def of(cls, problems: dict[str, int]) -> "LeftOut":
        """`problems` has, for each method, the number of problems that it does not fit."""
        counts = ", ".join(f"{method} skipped {count}" for method, count in problems.items())
        return cls(f"Each method skipped the problems that it does not fit: {counts}.")


def is_broken(notes: list[str]) -> bool:
    """Return whether the notes show that the design misses, whatever further replicates would give."""
    return any(isinstance(note, Broken | CannotFinish) for note in notes)


def cannot_finish(notes: list[str]) -> bool:
    return any(isinstance(note, CannotFinish) for note in notes)


def about_scenario(note: str, scenario: str) -> str:
    """Return the note prefixed with its scenario, keeping its class. The base scenario has no prefix."""
    return note if scenario in ("", BASE) else type(note)(f"In scenario {scenario}: {note}")


def unfinished_scenarios(notes: list[str], scenarios: Collection[str]) -> set[str]:
    """Return the scenarios in which a run cannot finish, according to the notes."""
    return {
        next((name for name in scenarios if name != BASE and note.startswith(about_scenario("", name))), BASE)
        for note in notes
        if isinstance(note, CannotFinish)
    }


def without_doubts(notes: list[str]) -> list[str]:
    """Return the notes without the doubts that a deadlock or an overflow among them has settled."""
    settled = (Inconclusive, MayDeadlock, CheaperMayDo, WideGap) if cannot_finish(notes) else ()
    return [note for note in notes if not isinstance(note, settled)]


def kinds_of(notes: list[str]) -> list[str | None]:
    return [note.kind if isinstance(note, Note) else None for note in notes]


def with_kinds(texts: list[str], kinds: list[str | None]) -> list[str]:
    """Return stored notes with their classes. A note that has no stored kind is a plain string."""
    classes: dict[str | None, type[str]] = {each.kind: each for each in Note.__subclasses__()}
    return [classes.get(kind, str)(text) for text, kind in zip(texts, kinds, strict=False)] + texts[
        len(kinds) :
    ]


def warmup_gap(reported: float, by_job: float) -> str | None:
    """Return a note if leaving out the first departures, and not the first arrivals, changes the mean."""
    if reported == by_job or abs(reported - by_job) <= 0.01 * by_job:
        return None
    return (
        f"mean_system_time is {reported:.4g} on this replicate, but the jobs that arrive after the warm-up "
        f"stay {by_job:.4g} on average. The metric leaves out the first departures, which are not the "
        "same jobs as the first arrivals. Simulate more jobs after the warm-up to reduce the difference."
    )
