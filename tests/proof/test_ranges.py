"""No number in a certificate can be so large, or so odd, that the check goes wrong."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT

from deo_dist import verify

RUNS = {
    "format-1-revision-2": [
        "depot",
        "schedule",
        "path-trees",
        "tangent-tree",
        "diagrams",
        "searched",
        "race",
    ],
    "format-1": ["path-cuts"],
}


def numbers_in(value, path=()):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers_in(inner, (*path, key))
    elif isinstance(value, int | float) and path != ("format",):
        yield path


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in RUNS for name in RUNS[release]])
def test_an_extreme_number_is_refused_wherever_it_stands(release, name):
    shutil.copytree(ROOT / "tests/release" / release, ".", dirs_exist_ok=True)
    file, rng = Path("runs", name, "certificate.json"), np.random.default_rng(1)
    text, by_kind = file.read_text(), {}
    for path in numbers_in(json.loads(text)):
        by_kind.setdefault(tuple(key for key in path if isinstance(key, str)), []).append(path)
    for kind, paths in by_kind.items():
        for extreme in (7e306, -7e306, 10**400, math.nan) if kind[0] != "metrics" else ():
            certificate = table = json.loads(text)
            *parents, last = paths[rng.integers(len(paths))]
            for key in parents:
                table = table[key]
            table[last] = extreme
            file.write_text(json.dumps(certificate))
            verdict = verify(file.parent, workers=0)
            assert verdict.conclusive and not verdict.valid, (parents, last, extreme)
