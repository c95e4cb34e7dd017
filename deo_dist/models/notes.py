"""The notes that other code acts on. Each is its own text, and its class says what it is about."""

import re
from typing import ClassVar

from deo_dist.errors import in_one_line

_NOT_LONG_RUN = "Waiting grows with the length of the run, so these times are not long-run values."
EXHAUSTED = "Every design that could be better was simulated, so the proof assumes nothing."


class Note(str):
    kind: ClassVar[str]
    """Its name in result.json."""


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
        """With `few` designs, trying them all is an option."""
        return cls(
            f"No proof: more of a decision is not known to help {metric}{reason}. "
            "So nothing bounds the designs that were not simulated."
            + " The method `enumeration` tries them all."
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
    def of(cls, metric: str, error: float, margin: float) -> "WithinFitError":
        uncertain, spare = (float(f"{100 * share:.2g}") for share in (error, margin))
        return cls(
            f"The real system may miss {metric}: a log of this length leaves it uncertain by about "
            f"{uncertain:g}%, and the design has {spare:g}% to spare. "
            "A longer log or a stricter target would settle it."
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
        """`problems` counts those that each method does not fit."""
        counts = ", ".join(f"{method} of {count}" for method, count in problems.items())
        return cls(f"Methods are left out of the problems that they do not fit: {counts}.")


def kinds_of(notes: list[str]) -> list[str | None]:
    return [note.kind if isinstance(note, Note) else None for note in notes]


def with_kinds(texts: list[str], kinds: list[str | None]) -> list[str]:
    """The notes that were stored so. Those beyond the last kind are plain."""
    classes: dict[str | None, type[str]] = {each.kind: each for each in Note.__subclasses__()}
    return [classes.get(kind, str)(text) for text, kind in zip(texts, kinds, strict=False)] + texts[
        len(kinds) :
    ]


def warmup_gap(reported: float, by_job: float) -> str | None:
    """The metric leaves out the first arrivals and the first departures, which need not be the same jobs."""
    if reported == by_job or abs(reported - by_job) <= 0.01 * by_job:
        return None
    return (
        f"mean_system_time is {reported:.4g} on this replicate, but the jobs that arrive after the warm-up "
        f"stay {by_job:.4g} on average. It leaves out the first departures, and those are of other jobs. "
        "More jobs after the warm-up close the gap."
    )
