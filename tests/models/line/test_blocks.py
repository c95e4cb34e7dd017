"""The kernel in blocks of steps, and its bound in ticks."""

import os
import subprocess
import sys

import numpy as np
import pytest
from cases import exponential, save

from deo_dist import Study
from deo_dist.models.build import build_model


def random_line(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-6, 9)
    stages = [
        {"service": exponential(unit * rng.uniform(0.5, 9)), "servers": {"max": int(rng.integers(2, 26))}}
        | ({"buffer_after": int(rng.choice([0, 1, 3, 5, 7, 8, 30]))} if rng.random() < 0.8 else {})
        for _ in range(rng.integers(1, 6))
    ]
    jobs = int(rng.choice([1, 7, 60, 333]))
    sample = {"jobs": jobs, "seed": seed, "warmup": int(rng.integers(jobs)) * (seed % 2)}
    limit = {"metric": "mean_system_time", "max": unit}
    return Study(line={"arrivals": exponential(unit), "stage": stages}, sample=sample, constraint=[limit])


@pytest.mark.parametrize("seed", range(40))
def test_it_equals_the_event_history_and_ticks_are_just_below(seed):
    model, rng = build_model(random_line(seed)), np.random.default_rng(seed)
    designs = rng.integers(1, [d.high + 1 for d in model.decisions], (19, len(model.decisions))).astype(float)
    exact, screened = model.simulate(designs, 0), model.screen(designs, 0)
    for design, found in zip(designs, exact, strict=True):
        assert found.tolist() == model.differentiate(design, 0, ["mean_wait"])[0].tolist()
    columns = [model.metrics.index(name) for name in ("mean_system_time", "mean_wait")]
    assert (screened[:, columns] <= exact[:, columns]).all()
    if not model.sample.warmup:
        assert (screened[:, 1] >= exact[:, 1]).all()
    top = np.array([[d.high for d in model.decisions]], float)
    if model.simulate(top, 0)[0, 0] < 30 * model.path(0).typical_time:  # or else ticks stop counting
        assert model.screen(top, 0)[0, 0] == pytest.approx(model.simulate(top, 0)[0, 0], rel=1e-3)


@pytest.mark.slow
def test_narrow_vectors_give_the_same_bits(tmp_path):
    code = (
        "import sys, numpy as np, deo_dist; from deo_dist.models.build import build_model\n"
        "from deo_dist.models.line.registers import ROW_BYTES\n"
        "model = build_model(deo_dist.load_study(sys.argv[1]))\n"
        "designs = np.random.default_rng(1).integers(1, 3, (19, len(model.decisions))).astype(float)\n"
        "print(model.simulate(designs, 0).tolist(), model.screen(designs, 0).tolist(), ROW_BYTES)"
    )
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", code, save(random_line(4))]
    here, there = (
        subprocess.run(
            command, env=os.environ | extra, capture_output=True, text=True, check=True
        ).stdout.split()
        for extra in ({}, plain)
    )
    assert here[:-1] == there[:-1] and there[-1] == "32"
