from pathlib import Path

import numpy as np

SCALE = 1


def minutes_in(file: Path) -> float:
    return float(file.read_text().split()[1])


def run(design: dict[str, int], seed: int, file: str) -> dict[str, float]:
    from warehouse.breaks import ALLOWANCE

    Path("/run/calls").touch()
    picking = minutes_in(Path(__file__).parents[1] / "data/picking.csv") / design["pickers"]
    packing = minutes_in(Path(file)) / design["packers"]
    noise = np.random.default_rng(seed).normal(0, 0.05)
    return {"delay": SCALE * ALLOWANCE * (picking + packing) + noise}
