"""What one run is: a problem, a method and their settings."""

from dataclasses import dataclass

from deo_dist.errors import InputError
from deo_dist.methods.base import Method, choose_method
from deo_dist.models.capabilities import Explaining
from deo_dist.problem import Problem
from deo_dist.solving.confidence.grounds import check_confirmable
from deo_dist.solving.settings import Settings
from deo_dist.study.schema import Study


@dataclass(frozen=True)
class RunSpec:
    problem: Problem
    method: Method
    settings: Settings

    @classmethod
    def of(cls, study: Study, settings: Settings) -> "RunSpec":
        """Raises an InputError if the study cannot be solved with these settings."""
        problem = Problem(study)
        if not problem.decisions:
            raise InputError(
                "the study has nothing to decide: give a range such as servers = { min = 1, max = 9 }, "
                "or run `deo simulate`"
            )
        if not problem.target_metrics:
            raise InputError("the study has no target: add a [[constraint]] or an [objective]")
        if (model := problem.model.offers(Explaining)) and (objection := model.objection()):
            raise InputError(objection)
        if settings.confidence:
            check_confirmable(problem)
        return cls(problem, choose_method(settings.method, settings.options, problem), settings)

    def recorded(self) -> dict[str, object]:
        """Return the settings as run.json keeps them, with every option of the method."""
        return self.settings.model_dump() | {"options": self.method.model_dump(mode="json")}
