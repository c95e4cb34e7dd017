"""The sentences with which the result of a solve opens: one verdict, and the findings that support it."""

from typing import Any

from deo_dist.models.notes import cannot_finish
from deo_dist.report.units import Units
from deo_dist.report.validations import (
    FEW_REPLICATES,
    against_limit,
    certain_miss,
    deciding_limits,
    lacks_replicates,
)
from deo_dist.report.wording import cell, figure
from deo_dist.runs.result import Result
from deo_dist.runtime.budget import Reason
from deo_dist.solving.trial import MEETS, MISSES
from deo_dist.study.metric_names import MetricName
from deo_dist.words import counted, in_words

MOST_VALUES = 20  # of a design in a sentence
_MOST_MISSES = 3  # named in a sentence
_MOSTLY_NOISE = 0.75  # of the variation among plausible systems


def values_in_words(design: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {cell(value)}" for name, value in design.items())


class Verdict:
    def __init__(self, result: Result, study: dict[str, Any], confidence: float) -> None:
        """`confidence` is that of the result's intervals."""
        self._result, self._units, self._confidence = result, Units(study), confidence
        self._claim = result.confirmation or {}
        self._where = " in the system as fitted" * ("fit" in study and "by_input" not in self._claim)
        self._targets = "its targets" if len(result.by_target) > 1 else "its target"

    def sentence(self) -> str:
        result = self._result
        if result.status == "infeasible":
            return "No design meets the targets on this sample."
        if self._claim:
            return self._confirmed()
        if not result.design:
            return f"No feasible design was found{self._ending()}."
        subject = (
            "The optimal design for this sample" if result.status == "optimal" else "The best design found"
        )
        if result.details.get("recommended_on") is not None:
            subject = "The recommended design"
        return f"{subject} {self._objective()}{self._against_targets()}."

    def _objective(self) -> str:
        result = self._result
        if result.objective == "cost" and result.value == result.cost:
            return f"costs {figure(result.cost)}"
        name = "simulated cost" if result.objective == "cost" else result.objective
        if result.value is None:
            return f"costs {figure(result.cost)}"
        value = f"{name} is {figure(result.value)}"
        return f"costs {figure(result.cost)}, and its {value}" if result.cost else f"is one whose {value}"

    def _deciding_limits(self) -> list[dict[str, Any]]:
        return deciding_limits(self._result.by_limit, self._result.verdict, self._result.notes)

    def _against_targets(self) -> str:
        result = self._result
        if not (alike := self._deciding_limits()):
            if cause := certain_miss(result.by_limit, result.verdict, result.notes, self._units):
                has_targets = result.by_target or not cannot_finish(result.notes)
                return f", but it {f'MISSES {self._targets}' if has_targets else 'FAILS'}: {cause}"
            return f", but it MISSES {self._targets} on the sample" * (result.feasible is False)
        if result.verdict == MEETS and result.feasible is False:
            return f". It misses {self._targets} on the sample, but not on fresh replicates"
        if result.verdict == MEETS:
            return f", and it meets {self._targets}{self._where}"
        said = "MISSES" if result.verdict == MISSES else "may miss"
        return f", but it {said} its target{self._where}: {against_limit(alike[0], self._units)}"

    def _confirmed(self) -> str:
        result, claim = self._result, self._claim
        percent, bound = f"{100 * claim['confidence']:g}%", claim.get("bound")
        if not result.design:
            return f"No design could be confirmed with {percent} confidence."
        parts = [f"meets {self._targets}"] * bool(claim["constraints"])
        if true := claim.get("objective"):
            low, high = (figure(true[end], 5) for end in ("mean_low", "mean_high"))
            parts.append(f"gives {result.objective} a value between {low} and {high}")
        rival = ""
        if bound is not None and true:
            lead = f"is better by more than {figure(claim['gap'], 3)}" if claim["gap"] else "is better"
            rival = f", and no design {'that meets the targets ' * bool(claim['constraints'])}{lead}"
        elif bound is not None and not claim["gap"]:
            rival = ", and no cheaper design does"
        elif bound:
            rival = f", and no design that costs less than {figure(bound)} does"
        costs = f"The design costs {figure(result.cost)}. " * bool(result.cost or not true)
        subject = "it" if costs else "the design"
        return f"{costs}With {percent} confidence{self._where}, {subject} {' and '.join(parts)}{rival}."

    def _ending(self) -> str:
        stopped = self._result.stopped
        if not stopped:
            return ", although the search did not reach a limit"
        return " before the search " + (
            "was interrupted" if stopped == Reason.INTERRUPTED else f"reached its {stopped}"
        )

    def findings(self) -> list[str]:
        result = self._result
        found = [*self._fresh_test(), *self._proof(), *self._closest_miss()]
        if result.binding_scenario:
            found.append(f"The binding scenario is {result.binding_scenario}.")
        return found + self._uncertainty()

    def _fresh_test(self) -> list[str]:
        result = self._result
        if self._claim or not (alike := self._deciding_limits()):
            return []
        level, replicates = (
            f"{100 * self._confidence:g}%",
            counted(result.interval_replicates, "fresh replicate"),
        )
        if result.verdict == MEETS:
            closest = "The closest target" if len(alike) > 1 else "The target"
            fact = against_limit(alike[0], self._units, "against a target of")
            return [f"{closest} was tested on {replicates}: with {level} confidence, {fact}."]
        found = f"The range for {self._units.metric(alike[0]['metric'])} is a {level} confidence interval "
        found += f"from {replicates}."
        if lacks_replicates(alike[0]):
            found += f" {FEW_REPLICATES}"
        if others := [MetricName.parse(row["metric"]) for row in alike[1:]]:
            verb = "also misses" if result.verdict == MISSES else "may also miss"
            names = [self._units.metric(str(name)) for name in others]
            if len(others) > 1 and all(name.window for name in others):
                found += f" The design {verb} a target in {len(others)} other windows, such as {names[0]}."
            else:
                found += f" The design {verb} {in_words(names, _MOST_MISSES)}."
        return [found]

    def _proof(self) -> list[str]:
        result, bound = self._result, self._result.proven_side
        if self._claim:
            bound, percent = self._claim.get("bound"), f"{100 * self._claim['confidence']:g}%"
            if bound is not None and not result.design:
                return [
                    f"With {percent} confidence, no design that costs less than {figure(bound)} "
                    "meets the targets."
                ]
            if bound and self._claim["gap"] and not self._claim.get("objective"):
                return [f"A cheaper design, down to a cost of {figure(bound)}, could not be ruled out."]
            return []
        if result.status in ("optimal", "infeasible"):
            return []
        if count := result.details.get("recommended_on"):
            return [f"The design was judged on {counted(count, 'replicate')}, and is not proven optimal."]
        is_trivial = bound is None or (
            bound == 0 and result.objective == "cost" and result.value == result.cost
        )
        found = ["The design is not proven optimal."] * bool(result.design)
        if not is_trivial and result.objective == "cost":
            found.append(f"On this sample, no design that costs less than {figure(bound)} is feasible.")
        elif not is_trivial:
            found.append(f"On this sample, no design has a better {result.objective} than {figure(bound)}.")
        return [" ".join(found)] if found else []

    def _closest_miss(self) -> list[str]:
        if not (closest := self._result.closest_miss):
            return []
        units, design = self._units, closest["design"]
        misses = [
            f"{units.metric(m)} by {units.amount(m, by, difference=True)}"
            for m, by in closest["misses"].items()
        ]
        which = values_in_words(design) if len(design) <= MOST_VALUES else "see `closest_miss` in result.json"
        return [
            f"The closest design that was simulated ({which}) costs {figure(closest['cost'])}. "
            f"It misses {in_words(misses, _MOST_MISSES)}."
        ]

    def _uncertainty(self) -> list[str]:
        """Say what the error of the estimated inputs costs, where it comes from, and what would reduce it."""
        claim, found = self._claim, []
        if "tightest" not in claim:
            return []
        if (extra := claim.get("cost_of_uncertainty")) is not None:
            amount = figure(extra) if extra else "nothing"
            found.append(f"Allowing for the error of the estimated inputs adds {amount} to the cost.")
        if claim["unexplained"] > _MOSTLY_NOISE:
            return [" ".join([*found, "The uncertainty could not be traced to particular inputs."])]
        shares = claim["by_input"]
        leading = [f"{name} ({share:.0%})" for name, share in list(shares.items())[:3] if share >= 0.1]
        origin = (
            f"mostly from {in_words(leading or [*shares][:1])}"
            if len(shares) > 1
            else f"from {in_words([*shares])}"
        )
        found.append(f"The uncertainty in {self._units.metric(claim['tightest'])} comes {origin}.")
        if claim["gap"] != 0:
            needs = [f"{count:,} more observations of {name}" for name, count in claim["more_data"].items()]
            halved = "the gap between the design and the bound" if claim["gap"] else "it"
            needed = in_words(needs) if len(needs) < 3 else "four times as much data in all"
            found.append(f"To halve {halved}, you need about {needed}.")
        return [" ".join(found)]

    def test(self) -> list[str]:
        """Return a sentence on how a confirmed design was tested."""
        claim, found = self._claim, []
        if self._result.design and claim:
            systems = claim.get("plausible_systems")
            test = (
                f"in {systems} plausible systems"
                if systems
                else f"on {claim['replicates']:,} fresh replicates"
            )
            optimal = " It is also optimal for the study's own sample." * (self._result.status == "optimal")
            found.append(f"The design was confirmed {test}.{optimal}")
        return found

    def assumptions(self) -> list[str]:
        claim = self._claim
        is_claimed = "assumes" in claim and (claim["confirmed"] or claim.get("bound") is not None)
        return [claim["assumes"]] if is_claimed else []
