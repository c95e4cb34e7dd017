import deo_dist as deo


class Climb(deo.Method):
    """Add the unit that helps most, until the limits hold."""

    stride: int = 1

    def solve(self, search):
        problem = search.problem
        here = search.result(problem.bottom)
        while not problem.feasible(here) and here.design != problem.top:
            larger = [
                (*here.design[:j], min(value + self.stride, most), *here.design[j + 1 :])
                for j, (value, most) in enumerate(zip(here.design, problem.top))
                if value < most
            ]
            here = min(search.evaluate(larger), key=problem.excess)
