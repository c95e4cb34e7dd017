"""Finding which `max` keeps a line or a network from meeting its target."""

from deo_dist.models.decisions import Design, Listed
from deo_dist.requests import SIMULATE
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.study.metric_names import MetricName

_MOST_DECISIONS = 40


def binding_ranges(evaluator: Evaluator) -> list[str]:
    """Return advice on which ranges to widen, from designs in which some `max` is about doubled."""
    problem = evaluator.problem
    is_built_in = problem.study.line or problem.study.network
    sizes = [
        j
        for j, each in enumerate(problem.decisions)
        if MetricName.parse(each.name).kind != "speed" and not isinstance(each, Listed)
    ]
    if not is_built_in or problem.reductions or problem.rules or not 0 < len(sizes) <= _MOST_DECISIONS:
        return []
    if not problem.limits or problem.excess(evaluator.result(problem.top)) <= 0:
        return []

    def raised(chosen: list[int]) -> Design:
        return tuple(2 * top + 1 if j in chosen else top for j, top in enumerate(problem.top))

    def meets(chosen: list[int]) -> bool:
        return problem.excess(evaluator.result(raised(chosen))) <= 0

    def listed(chosen: list[int], joint: str) -> str:
        return joint.join(f"{problem.decisions[j].name} (now {problem.top[j]:g})" for j in chosen)

    if not meets(sizes):
        return ["With every `max` doubled the target is still missed, so check the target and the times."]
    evaluator.submit(SIMULATE, [raised([j]) for j in sizes])
    if alone := [j for j in sizes if meets([j])]:
        return [f"The target can be met if you raise the `max` of {listed(alone, ', or of ')}."]
    needed = sizes
    for j in sizes:
        if meets(fewer := [k for k in needed if k != j]):
            needed = fewer
    return [f"The target can be met if you raise the `max` of {listed(needed, ' and of ')}."]
