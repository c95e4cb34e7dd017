"""A program written against a release keeps working."""

import dataclasses
import inspect
import json
import typing
from pathlib import Path

import numpy as np
import pytest
import typer
from cases import QUIETLY, STUDIES, brute_force, norm

import deo_dist as deo
from deo_dist.cli.main import app
from deo_dist.experiments.plan import Experiment
from deo_dist.methods.base import find_method

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("interface*.json"))]
SAMPLES = json.loads(Path(__file__).with_name("samples.json").read_text())
# A fixed 30 replicates gave wrong verdicts, so 30 is now where the default starts.
NOW_AUTOMATIC = {("validate", "replicates")}


def released(part):
    return [pair for release in RELEASES for pair in release[part].items()]


def test_names():
    assert [name for release in RELEASES for name in release["names"] if not hasattr(deo, name)] == []
    assert issubclass(deo.InputError, ValueError) and issubclass(deo.InputError, deo.DeoError)
    assert issubclass(deo.Interrupted, KeyboardInterrupt)


@pytest.mark.parametrize(("function", "arguments"), released("arguments"))
def test_arguments_keep_their_places_and_defaults(function, arguments):
    present = dict(inspect.signature(getattr(deo, function)).parameters)
    order = list(present)
    for position, (name, kind, *default) in enumerate(arguments):
        parameter = present.pop(name)
        assert parameter.kind.name == kind
        if kind == "POSITIONAL_OR_KEYWORD":
            assert order[position] == name
        if default and (function, name) not in NOW_AUTOMATIC:
            assert json.loads(json.dumps(parameter.default)) == default[0]
    required = [added for added in present.values() if added.kind != added.VAR_POSITIONAL]
    assert [added.name for added in required if added.default is added.empty] == []


@pytest.mark.parametrize(("function", "fields"), released("returned"))
def test_returned_objects_keep_their_fields(function, fields):
    work = getattr(deo, function)
    kind = typing.get_type_hints(work)["return"]
    present = {field.name for field in dataclasses.fields(kind)} | set(dir(kind))
    assert set(fields) <= present


@pytest.mark.parametrize(("command", "flags"), released("flags"))
def test_flags(command, flags):
    parameters = typer.main.get_command(app).commands[command].params
    assert set(flags) <= {flag for each in parameters for flag in each.opts}


def keys_of(annotation, prefix="", within=()):
    """Yield every dotted key that a table of this type takes."""
    if annotation in within:  # a fork's branches are steps again
        return
    for name, field in getattr(annotation, "model_fields", {}).items():
        yield prefix + name
        yield from keys_of(field.annotation, f"{prefix}{name}.", (*within, annotation))
    for inner in typing.get_args(annotation):
        yield from keys_of(inner, prefix, within)


@pytest.mark.parametrize("release", RELEASES)
def test_keys_and_options(release):
    assert set(release["study"]) <= set(keys_of(deo.Study))
    assert set(release["experiment"]) <= set(keys_of(Experiment))
    for method, options in release["options"].items():
        assert set(options) <= set(keys_of(find_method(method)))


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_seed_gives_the_same_sample(sample):
    found = deo.simulate(deo.Study(**sample["study"]), **QUIETLY).metrics
    assert {name: found[name] for name in sample["metrics"]} == pytest.approx(sample["metrics"], rel=1e-9)


class Exhaustive(deo.Method):
    """Uses everything that the release offers to authors of methods."""

    random = True
    ahead: int = 1

    @classmethod
    def objection(cls, problem):
        return None if len(problem.decisions) == 2 else "it is written for two decisions"

    def solve(self, search):
        problem = search.problem
        [largest] = search.evaluate([problem.top], gradient=True)
        assert largest.design == problem.top and largest.slopes.shape == (1, 1, 2)
        assert problem.feasible(largest) and problem.excess(largest) < 0
        assert (search.incumbent, search.score) == (largest, problem.cost(problem.top))
        first, second = (range(low, high + 1) for low, high in zip(problem.bottom, problem.top, strict=True))
        designs = [(a, b) for a in first for b in second]
        search.submit(designs[: self.ahead], gradient=True)
        for k in search.rng.permutation(len(designs)):
            assert search.result(designs[k]).metrics["mean_system_time"] > 0
        assert set(search.seen) == set(designs)
        search.prove(np.inf)


def test_a_users_method():
    keys = {"method": f"{__name__}:Exhaustive", "options": {"ahead": 3}} | QUIETLY
    study = norm(2, jobs=200)
    result = deo.solve(study, **keys)
    assert (result.status, result.cost, result.simulations) == ("optimal", brute_force(study), 100)
    assert deo.solve(study, max_simulations=5, **keys).stopped == "simulation limit"
    with pytest.raises(deo.InputError, match="written for two decisions"):
        deo.solve(STUDIES / "quickstart.toml", **keys)
