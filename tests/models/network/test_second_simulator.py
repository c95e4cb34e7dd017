"""The kernel and the plain simulator agree on every visit and every metric."""

import typing
from collections import Counter

import numpy as np
import pytest
from cases import changed
from networks import network, source, station
from random_networks import COUNT, Drawer, random_problem

from deo_dist import InputError
from deo_dist.data.settings import Data
from deo_dist.inputs.section import Section
from deo_dist.models.network import kernel
from deo_dist.models.network.layout import unlisted
from deo_dist.problem import Problem
from deo_dist.study.network import Network
from deo_dist.study.parts import Range, SpeedRange
from deo_dist.study.reduction import Reduce
from deo_dist.study.times import Distribution


def tables_in(annotation, found=None):
    found = set() if found is None else found
    is_table = isinstance(annotation, type) and issubclass(annotation, Section) and annotation not in found
    if is_table and not issubclass(annotation, Range | SpeedRange | Reduce | Distribution | Data):
        found.add(annotation)
        for field in annotation.model_fields.values():
            tables_in(field.annotation, found)
    for inner in typing.get_args(annotation):
        tables_in(inner, found)
    return found


def test_every_key_of_the_schema_is_drawn():
    drawn = Drawer(0).keys
    assert set(tables_in(Network)) < set(drawn)
    for table, keys in drawn.items():
        assert set(keys) == set(table.model_fields), table


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_they_agree_on_random_networks(part):
    seen = Counter()
    for seed in range(part, COUNT or 600, 4):
        problem, rng = random_problem(seed), np.random.default_rng(seed)
        design = rng.integers(problem.bottom, np.add(problem.top, 1), len(problem.top)) if problem.top else []
        design = np.array(design, float)
        try:
            found = problem.model.compare(design, 0, 1e6, staffing=False)
        except InputError:  # replayed times ran out
            continue
        assert found.difference is None, seed
        seen.update(set(unlisted(problem.study.network, {})))
        seen.update(set(problem.model.log(design, 0)["outcome"]))
        seen["deadlock"] += problem.outcome((), problem.model.simulate(design[None], 0)).failed
    optional = {key for table in tables_in(Network) for key in table.model_fields}
    optional -= {"estimated_from", "to_estimated_from"}  # these describe the data, and change no simulation
    assert all(
        seen[key] >= 2
        for key in [
            *optional,
            "served",
            "lost",
            "abandoned",
            "joined",
            "scrapped",
            "taken",
            "freed",
            "deadlock",
            "station = [...]",
        ]
    ), seen


def test_they_agree_that_pre_emption_passes_over_a_blocked_job():
    """At 3, `slow` is at work on one server, and `quick`, which started later, is blocked on the other."""
    low = {"priority": 1}
    sources = [
        source("holder", [0, 99], "next"),
        source("slow", [0, 99], [{"station": "desk", "service": 10}], **low),
        source("quick", [1, 99], ["desk", "next"], **low),
        source("urgent", [3, 99], "desk"),
    ]
    stations = [station("desk", 1, servers=2, preempt="resume"), station("next", 20, queue=0)]
    model = Problem(network(sources, stations, {"horizon": 50})).model
    log = model.log(np.empty(0), 0)
    assert list(log["start"][log["class"] == "urgent"]) == [3]
    assert list(log["end"][log["class"] == "slow"]) == [11]
    assert model.compare(np.empty(0), 0, 1e6, staffing=False).difference is None


@pytest.mark.slow
def test_the_kernel_for_basic_networks_equals_the_general_one(monkeypatch):
    advance_basic, compared = kernel.advance_basic, 0
    for seed in range(COUNT or 350):
        study = random_problem(seed, steps_only=True).study
        problem = Problem(changed(study, constraint=[k for k in study.constraint if not k.percent]))
        runs, calls = [], []
        for advance in (advance_basic, kernel.advance):
            monkeypatch.setattr(
                kernel, "advance_basic", lambda run, f=advance, calls=calls: calls.append(f) or f(run)
            )
            runs.append(problem.model._run(problem.model._staffing.of(np.array(problem.top, float)), 0))
        assert all(
            getattr(runs[0], name).tobytes() == getattr(runs[1], name).tobytes()
            for name in ("cells", "areas", "stations")
        ), seed
        compared += bool(calls)
    assert compared > 50
