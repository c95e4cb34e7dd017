"""Whether `--confidence` holds for the real system when the inputs are estimates."""

import shutil
import time
from collections import Counter

import numpy as np
from benchmarks.estimated_families import TRUTHS
from benchmarks.exact_families import NEVER
from benchmarks.measuring import say, section

from deo_dist import load, solve


@section
def estimated_claims(options):
    """claims at 95% on four families, each fitted to 300, 2,000 and 20,000 observations; --count seeds"""
    for name, make in TRUTHS.items():
        truth = make()
        for count in (300, 2000, 20_000):
            if options.problems and not {name, f"{name}-{count}"} & set(options.problems):
                continue
            counts, overpaid, seconds = Counter(), [], []
            for seed in range(options.seeds[0], options.seeds[0] + (options.count or 100)):
                family, began = truth.observed(count, seed), time.perf_counter()
                result = solve(family.study, confidence=0.95, workers=0, track=False)
                seconds.append(time.perf_counter() - began)
                fitted, bound = load(result.confirmation["sample_run"]).design, result.confirmation["bound"]
                counts.update(
                    seeds=1,
                    wrong=family.wrong(result),
                    design_misses=bool(result.design)
                    and family.score(tuple(result.design.values())) == NEVER,
                    bound_too_high=bound is not None and bound > family.best + 1e-9,
                    no_design=result.design is None,
                    no_bound=bound is None,
                    fitted_optimum_misses=bool(fitted) and family.score(tuple(fitted.values())) == NEVER,
                )
                overpaid += [result.cost / family.best - 1] if result.design else []
                shutil.rmtree(result.run_dir)
            say(
                family=name,
                observations=count,
                **{key: int(value) for key, value in counts.items()},
                overpays=float(np.mean(overpaid)),
                seconds=float(np.median(seconds)),
                longest=max(seconds),
            )
