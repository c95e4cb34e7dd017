"""The claim that the looks of a `--confidence` run amount to, and its evidence in confirmation.json."""

from typing import Any

from deo_dist.methods.deo.method import Deo
from deo_dist.models.notes import WideGap
from deo_dist.proof.cut import FlawError, read_number
from deo_dist.solving.assessment import intervals
from deo_dist.solving.confidence.batches import Batches
from deo_dist.solving.confidence.bound import NoBoundError, Stage, Step
from deo_dist.solving.confidence.elimination import Elimination
from deo_dist.solving.confidence.grounds import bounders_for
from deo_dist.solving.confidence.looks import MOST_LOOKS
from deo_dist.solving.confidence.procedure import MOST_SAMPLE, Procedure, Taken
from deo_dist.solving.confidence.scope import kind_of_run
from deo_dist.statistics.sizes import rarity
from deo_dist.words import counted

_NOISE = "Means over many replicates are taken as near normal, with allowances for skew and for rare events."


class Claiming(Procedure):
    """A procedure for a study whose inputs are exact, with the claim that it makes."""

    def intervals(self) -> dict[str, list[float]]:
        assert self.best
        return intervals(self.best.trial)

    def claim(self) -> dict[str, Any]:
        problem, best, rests_on = self.problem, self.best, self._rests_on(self.bounder.assumes)
        claim = self._common_claim() | {
            "replicates": best.trial.replicates if best else 0,
            "constraints": best.constraints if best else [],
            "assumes": " ".join([*[rests_on] * bool(self.steps), _NOISE, *self._scope()]),
            "test_tail": best.tail if best else None,
            "bound_tail": self.best_step.stage.look.bound_tail if self.best_step else None,
            "too_close": [
                {
                    "cost": problem.cost(test.design),
                    "design": problem.named(test.design),
                    "constraints": test.constraints,
                }
                for test in self.too_close
            ],
        }
        if best and problem.optimised:
            claim["objective"] = best.trial.row(problem.optimised, best.tail)
        return claim

    def _scope(self) -> list[str]:
        """Return sentences on the kind of run that the claim is about, and on what it cannot rule out."""
        best, taken = self.best, self.best_step
        sentences = [kind_of_run(self.problem.study), *(best.trial.unseen_note(best.tail) if best else [])]
        if taken and (taken.stage.anchor.trial.has_few_draws or isinstance(self.bounder, Elimination)):
            count = self.bounder.fewest_replicates(taken.stage, taken.step.evidence)
            # The first step has the fewest replicates.
            first = self.steps[0] if self.bounder.cumulative else taken
            rarest = rarity(count, first.stage.look.bound_tail)
            sentences.append(
                f"The bound ruled designs out on {count:,} replicates or more, so a design whose good "
                f"outcome comes in fewer than {rarest} may have been missed."
            )
        return sentences

    def notes(self, *, stopped: bool) -> list[str]:
        if not self.best:
            if close := self.too_close:
                return close[0].trial.notes(close[0].tail)
            failed = sum(test.fails_on_sample or test.trial.outcome.failed for test in self.tests.values())
            return [f"{failed} of the {counted(len(self.tests), 'design')} tested had a deadlock."] * bool(
                failed
            )
        if self.bound is None or self.settled or stopped:
            return []
        if self.looks == MOST_LOOKS:
            looks = f"{self.looks} looks, which is the most that a run takes"
            return [WideGap(f"The gap is still above the tolerance after {looks}.")]
        advice = (
            "More replicates can bring the bound closer to the design. To use them, give the gap that you "
            "accept as --tolerance."
        )
        return [WideGap(advice)] if self.settings.tolerance is None else []

    def evidence(self) -> dict[str, Any]:
        steps, best = self.steps, self.best_step
        if best:
            position = next(k for k, taken in enumerate(steps) if taken is best)
            steps = steps[: position + 1] if self.bounder.cumulative else [best]
        return {
            "design": self.best and self.best.to_json(),
            "ground": self.bounder.ground,
            "steps": [
                {
                    "look": stage.look.number,
                    "replicates": stage.sample.replicates,
                    "anchor": stage.anchor.to_json(),
                }
                | step.evidence
                for stage, step in ((taken.stage, taken.step) for taken in steps)
            ],
        }

    def restore(self, evidence: dict[str, Any]) -> None:
        by_paths = evidence["ground"] == Batches.ground and self.problem.has_path_cuts
        deo = Deo(cuts="path" if by_paths else "corner")
        bounders = {each.ground: each for each in bounders_for(self.problem, deo, self.settings.tolerance)}
        if evidence["ground"] not in bounders:
            raise ValueError("its ground does not fit the study")
        self.bounder = bounders[evidence["ground"]]
        numbers = [self.stored_look(stated).number for stated in evidence["steps"]]
        if sorted(set(numbers)) != numbers or 0 in numbers:
            raise ValueError("each step of a bound needs a look of its own")
        for stated in evidence["steps"]:
            self.steps.append(self._stored_step(stated))
        if evidence["design"]:
            test = self.stored_test(evidence["design"])
            self.tests[test.design] = test
            self.refuted = {taken.stage.anchor.design for taken in self.steps} - {test.design}

    def _stored_step(self, stated: dict[str, Any]) -> Taken:
        look = self.stored_look(stated)
        sample = look.sample(int(read_number(stated["replicates"], 1, MOST_SAMPLE)))
        stage = Stage(self.work, look, sample, self.stored_test(stated["anchor"]))
        try:
            return Taken(stage, Step(self.bounder.check(stage, stated), stated))
        except NoBoundError as reason:
            raise FlawError(f"there can be no bound: {reason}") from None
