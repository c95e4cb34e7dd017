import deo_dist as deo


class Diagonal(deo.Method):
    """Add one unit to every decision until the limits hold."""

    def solve(self, search: deo.Search) -> None:
        problem = search.problem
        design = problem.bottom
        while not problem.feasible(search.result(design)) and design != problem.top:
            design = tuple(min(value + 1, most) for value, most in zip(design, problem.top, strict=True))
