"""Buffer allocation: the real lines, and Alfieri and Matta's experiments."""

import numpy as np
from benchmarks.measuring import STUDIES, command, improving_neighbours, say, section

from deo_dist import Study, load_study, solve


def report(study, *flags):
    result = command("solve", study, *flags)
    figures = {key: result[key] for key in ("status", "cost", "lower_bound", "simulations")}
    say(study=study.name, **figures, search=result["seconds"]["search"], wall=result["wall"])
    return result


@section
def replayed(options):
    """line C from the file processingtime_C.txt, if --line-c names it"""
    for target in (0.00369, 0.0036) if options.line_c else ():
        stages = [
            {"service": {"file": str(options.line_c), "column": j}, "buffer_after": {"min": 1, "max": 30}}
            for j in range(1, 9)
        ]
        limit = {"metric": "throughput", "min": target}
        report(Study(name=f"c-{target}", line={"stage": stages}, constraint=[limit]))


@section
def twenty_four(options):
    """the lines of 24 machines, for at most 10 minutes each"""
    for name in options.problems or ("easy", "hard"):
        report(STUDIES / f"buffers/twenty-four-{name}.toml", "--time-limit", 600)


@section
def lines(options):
    """Tempelmeier's lines, for at most 120 s each"""
    for name in "cdab":
        study = load_study(STUDIES / f"buffers/line-{name}.toml")
        result = report(study, "--time-limit", 120)
        if result["status"] != "optimal":
            say(gap=1 - result["lower_bound"] / result["cost"], improving=improving_neighbours(study, result))


@section
def bounding(options):
    """the time-buffer procedure on ten samples: least, mean and most"""
    for name, scale in (("terminating", 0.5), ("terminating", 1), ("terminating", 2), ("steady-state", 1)):
        study = load_study(STUDIES / f"buffers/{name}.toml")
        keys = {"method": "time-buffer", "options": {"scale": scale}, "workers": 0, "track": False}
        results = [solve(study, seed=s, **keys) for s in range(1, 11)]
        rows = [
            {"places": result.cost, "seconds": result.seconds["search"]}
            | {key: np.sum(value) for key, value in result.details.items()}
            for result in results
            if result.details
        ]
        say(
            study=name,
            scale=scale,
            proven=sum(result.status == "optimal" for result in results),
            with_bounds=len(rows),
        )
        for key in rows[0]:
            values = np.array([row[key] for row in rows], float)
            say(figure=key, least=values.min(), mean=values.mean(), most=values.max())


@section
def sweep(options):
    """Alfieri and Matta's Figure 1: the throughput at both bounds as the time buffers grow"""
    study = load_study(STUDIES / "buffers/two-machines.toml")
    for scale in (0.1, 0.25, 0.5, 1, 2, 4, 8):
        found = solve(study, method="time-buffer", options={"scale": scale}, workers=0, track=False).details
        say(scale=scale, **{key: np.sum(value).item() for key, value in found.items()})
