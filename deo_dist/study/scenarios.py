"""Build the version of a study that applies in each of its scenarios."""

from deo_dist.errors import InputError
from deo_dist.study.changes import assigned, changed, dotted
from deo_dist.study.metric_names import BASE, in_scenario
from deo_dist.study.schema import Study


def base_of(study: Study) -> Study:
    """Return the study without its scenarios."""
    return study.model_copy(update={"scenario": ()})


def scenario_names(study: Study) -> list[str]:
    return [BASE, *(each.name for each in study.scenario)]


def scenarios_of(study: Study) -> dict[str, Study]:
    """Return the whole study of each `[[scenario]]`, by the scenario's name."""
    studies = {}
    for scenario in study.scenario:
        try:
            studies[scenario.name] = changed(base_of(study), scenario.change)
        except InputError as error:
            raise InputError(f"scenario {scenario.name!r}: {error}") from None
    return studies


def targets_by_scenario(study: Study) -> dict[str, Study]:
    """Return the study under the name "", and a copy with each scenario's limits under its name.

    The copies keep the base system, so this needs none of the study's files.
    """
    studies = {"": study}
    for scenario in study.scenario:
        limits = {k: v for k, v in dotted(scenario.change).items() if k.startswith("constraint.")}
        try:
            studies[scenario.name] = Study(**assigned(base_of(study).given(), limits)) if limits else study
        except InputError as error:
            raise InputError(f"scenario {scenario.name!r}: {error}") from None
    return studies


def windows_of(study: Study) -> dict[str, tuple[float, float]]:
    """Return the start and end of every metric that is limited in a window, in all scenarios."""
    return {
        in_scenario(metric, scenario): span
        for scenario, own in targets_by_scenario(study).items()
        for k in range(len(own.constraint))
        for metric, span in own.windows(k).items()
    }
