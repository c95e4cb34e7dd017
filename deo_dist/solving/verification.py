"""Checking a run's certificate, and every claim in its result.json that can be recomputed."""

from collections.abc import Callable
from typing import Any

from deo_dist.errors import InputError, MissingInputError
from deo_dist.inputs.section import parse
from deo_dist.legacy.certificates import complete
from deo_dist.legacy.faults import is_old_result, outdated_fields
from deo_dist.legacy.studies import proven_study, stored_study
from deo_dist.problem import Outcome, Problem, shown
from deo_dist.proof.certificate import Certificate, agrees, as_stated
from deo_dist.proof.cut import Claim, FlawError
from deo_dist.proof.monotonicity import contradiction
from deo_dist.proof.staffing import Understaffed
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Verification
from deo_dist.runs.result import SENSES
from deo_dist.runs.storage import read_json
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving import savings
from deo_dist.solving.assessment import describe, intervals, judged, most_replicates
from deo_dist.solving.checking import check
from deo_dist.solving.fresh import INTERVALS, Fresh
from deo_dist.solving.second_opinion import second_opinion
from deo_dist.solving.settings import Settings
from deo_dist.words import counted

_NO_CLAIMS = ("format", "run_dir", "mlflow_run_id", "note_kinds")


class Verifier:
    """The constructor and `check` raise a FlawError at the first fault, or a DeoError if they cannot tell."""

    def __init__(self, folder: RunFolder, progress: Callable[[int, int], None] | None = None) -> None:
        self._progress = progress or (lambda done, total: None)
        self._settings = folder.info["settings"]
        try:
            study, self._result = stored_study(folder), folder.result() or {}
            self._stated, self._confirmation = (
                read_json(path) if path.exists() else None
                for path in (folder.path / "certificate.json", folder.path / "confirmation.json")
            )
            if self._result.get("confirmation") and not (self._confirmation or is_old_result(folder)):
                raise FlawError("there is no confirmation.json")
            if not (self._stated or self._confirmation):
                status = self._result.get("status", "unfinished")
                raise FlawError(f"there is no certificate.json: the run's status is {status}")
            self.problem = Problem(proven_study(study, folder, self._stated or {}))
            self._outdated = outdated_fields(folder, self.problem)
        except MissingInputError:
            raise
        except InputError as error:
            raise FlawError(str(error)) from None
        self._certificate = self._stated and Certificate.from_json(self.problem, self._stated)
        # Without a certificate, nothing may be called proven on the sample.
        unproven = {"status": "feasible" if self._result.get("design") else "unknown"}
        for key in ("status", "design", "cost") if self._stated else unproven:
            if self._result.get(key) != (self._stated or unproven).get(key):
                raise FlawError(f"the {key} in result.json is not the one in certificate.json")

    def check(self, pool: Pool, ledger: Ledger, verdict: Verification) -> None:
        """Fill in `verdict`."""
        reasons = []
        if self._certificate:
            pool.load(self.problem.model)
            reasons.append(self._check_certificate(self._certificate, pool, ledger, verdict))
        if self._confirmation:
            reasons.append(self._check_confirmation(self._confirmation, pool, ledger, verdict))
        verdict.unchecked = [
            name
            for name, value in self._result.items()
            if value and name not in (*verdict.checked, *_NO_CLAIMS)
        ]
        verdict.valid, verdict.reason = True, "; and ".join(reasons)

    def _check_confirmation(
        self, evidence: dict[str, Any], pool: Pool, ledger: Ledger, verdict: Verification
    ) -> str:
        from deo_dist.solving.confidence.verifying import checked_in_words

        settings = parse(Settings, {key: self._settings.get(key) for key in ("confidence", "tolerance")})
        if not settings.confidence:
            raise FlawError("the run was not asked for a confidence")
        reason, simulations = checked_in_words(self.problem, settings, evidence, self._result, pool, ledger)
        verdict.simulations += simulations
        verdict.checked = list(dict.fromkeys([*verdict.checked, "status", "design", "cost", "confirmation"]))
        if not self._certificate and (named := self._result["design"]):
            pool.load(self.problem.model)
            design_only = Certificate(self.problem, self.problem.design_of(named), None, None, [])
            verdict.compared = second_opinion(design_only, Evaluator(self.problem, pool, ledger))
        return reason

    def _check_certificate(
        self, certificate: Certificate, pool: Pool, ledger: Ledger, verdict: Verification
    ) -> str:
        evaluator = Evaluator(self.problem, pool, ledger.aside())
        total = sum(cut.size for cut in certificate.evidence)
        evaluator.ledger.watch = lambda: self._progress(
            min(evaluator.ledger.done["simulations"], total), total
        )
        try:
            claim = certificate.claim(evaluator, with_metrics="metrics" not in self._outdated)
            complete(certificate, self._stated or {}, claim, evaluator)
            check(certificate, claim, evaluator)
        finally:
            verdict.simulations = evaluator.ledger.done["simulations"]
        self._progress(total, total)
        if found := contradiction(self.problem, list(evaluator.outcomes.values())):
            raise FlawError(found)

        verdict.compared = second_opinion(certificate, evaluator)

        expected = self._from_claim(claim)
        if claim.best:
            description = describe(self.problem, pool, ledger, claim.best.design)
            verdict.notes = list(description.notes.values())
            # A run that was stopped, or that the first release benchmarked, may lack these.
            expected |= {name: rows for name, rows in description.tables.items() if self._result.get(name)}
            stated = self._result.get("metrics") or {}
            described = {name: value for name, value in description.metrics.items() if name in stated}
            expected["metrics"] = described | expected["metrics"]
            expected |= self._intervals(claim, pool, ledger) | self._savings(evaluator, claim.best)
        differing = [name for name, value in expected.items() if not agrees(value, self._result.get(name))]
        for name in differing:
            if name not in self._outdated:
                raise FlawError(f"the {name} in result.json should be {expected[name]!r:.200}")
        if differing:
            verdict.notes.append(
                f"The proof still holds, but this release computes other values for: {', '.join(differing)}."
            )
        verdict.checked = ["status", "design", "cost", *(name for name in expected if name not in differing)]
        return self._in_words(certificate, claim)

    def _from_claim(self, claim: Claim) -> dict[str, Any]:
        problem, best = self.problem, claim.best
        expected: dict[str, Any] = {
            "method": self._settings["method"],
            "objective": problem.optimised or "cost",
            "feasible": best is not None,
            "metrics": best and as_stated(shown(best.metrics), self._result.get("metrics") or {}),
            "lower_bound": None,
            "upper_bound": None,
        }
        if "value" in self._result:
            expected |= {
                "value": best and -problem.sense * problem.score(best),
                "sense": SENSES[problem.sense],
            }
        if claim.bound is not None:
            found, proven = "upper_bound", "lower_bound"
            if problem.sense > 0:
                found, proven = proven, found
            expected |= {
                found: best and -problem.sense * problem.score(best),
                proven: -problem.sense * claim.bound,
            }
            # A resumed run may state the bounds from before the resume, and a method an unproven bound.
            return {
                k: v
                for k, v in expected.items()
                if k not in (found, proven) or agrees(v, self._result.get(k))
            }
        if best:
            sign, score = -problem.sense, problem.score(best)
            expected |= dict.fromkeys(("lower_bound", "upper_bound"), sign * score)
            stated = self._result.get(proven := "upper_bound" if problem.sense > 0 else "lower_bound")
            if isinstance(stated, int | float) and claim.enough <= sign * stated <= score:
                expected[proven] = stated  # with real-valued decisions it may fall short, by the tolerance
        return expected

    def _savings(self, evaluator: Evaluator, best: Outcome) -> dict[str, Any]:
        found: dict[str, Any] = {
            "by_target": savings.targets(self.problem, best),
            "by_decision": savings.costs(self.problem, best),
        }
        if self._result.get("one_less") and not self.problem.study.simulator:
            found["one_less"] = savings.one_less(evaluator, best)
            found["binding_scenario"] = savings.binding_scenario(
                self.problem, best.metrics, found["one_less"]
            )
        if self._result.get("closest_cheaper"):
            found["closest_cheaper"] = savings.closest_cheaper(evaluator, best)
        return {name: rows for name, rows in found.items() if self._result.get(name)}

    def _intervals(self, claim: Claim, pool: Pool, ledger: Ledger) -> dict[str, Any]:
        assert claim.best
        count = self._result.get("interval_replicates")
        if not self._result.get("intervals") or self._settings.get("confidence"):
            return {}
        if not self.problem.random:
            return {
                "intervals": {metric: [claim.best.metrics[metric]] * 2 for metric in self.problem.reported}
            }
        if not isinstance(count, int) or not 2 <= count <= most_replicates(self.problem):
            raise FlawError(f"no solve takes its intervals from {count!r:.20} replicates")
        trial = Fresh(self.problem, pool, ledger, INTERVALS).trial(claim.best.design, count)
        found = {"intervals": intervals(trial), "interval_replicates": count}
        if self._result.get("verdict"):
            found["verdict"], found["by_limit"], _ = judged(trial)
        return found

    def _in_words(self, certificate: Certificate, claim: Claim) -> str:
        evidence = certificate.evidence
        count = sum(cut.size for cut in evidence)
        cuts = counted(count, "simulated design")
        if self.problem.declared:
            cuts = f"given the declared monotonicity, {cuts}"
        if any(isinstance(cut, Understaffed) for cut in evidence):
            cuts = f"by an integer program on HiGHS, {cuts}"
        cuts += " rules" if count == 1 else " rule"
        if claim.bound is not None:
            problem = self.problem
            bound = f"{problem.optimised or 'cost'} {-problem.sense * claim.bound:.8g}"
            feasible = "the design is feasible but not proven optimal" if claim.best else "there is no design"
            return f"{feasible}; {cuts} out every design that is better than {bound}"
        if claim.best is None:
            return f"{cuts} out every design"
        return f"the design is feasible, and {cuts} out every better one"
