import itertools
import json
import runpy
from pathlib import Path

import pytest
from cases import QUIETLY, STUDIES, changed, deo, run_on

from deo_dist import DeoError, InputError, Study, load_study, resume, solve, verify
from deo_dist.commands.init import init
from deo_dist.study.sampling import stream

BOX = {"a": {"min": 1, "max": 9}, "b": {"min": 1, "max": 9, "cost": 2}}


def study(monotone=True, **keys):
    limit = {"metric": "delay", "max": 2}
    return Study(simulator={"monotone": monotone} | keys, decisions=BOX, constraint=[limit])


def delay(design, seed):
    return {"delay": 6 / design["a"] + 4 / design["b"]}


def slopes(design, seed):
    return {"delay": {"a": -6 / design["a"] ** 2, "b": -4 / design["b"] ** 2}}


CHEAPEST = min(a + 2 * b for a in range(1, 10) for b in range(1, 10) if 6 / a + 4 / b <= 2)


@pytest.mark.parametrize("keys", [{}, {"gradient": slopes}])
def test_a_function_is_optimised_with_or_without_its_gradient(keys):
    result = solve(study(**keys), simulator=delay, **QUIETLY)
    assert (result.status, result.cost) == ("optimal", CHEAPEST)
    assert "rests on" in result.notes[0]
    assert verify(result.run_dir, workers=0).valid


def test_without_the_declaration_only_trying_every_cheaper_design_proves():
    result = solve(study(monotone=False), simulator=delay, max_simulations=20, **QUIETLY)
    assert result.status == "feasible" and (result.lower_bound or 0) < CHEAPEST
    result = solve(study(monotone=False), simulator=delay, **QUIETLY)
    assert (result.status, result.cost) == ("optimal", CHEAPEST)
    assert not json.loads(Path(result.run_dir, "certificate.json").read_text())["infeasible"]


@pytest.mark.parametrize("method", ["deo", "enumeration"])
def test_a_violation_withdraws_the_claim(method):
    def crowded(design, seed):
        return {"delay": delay(design, seed)["delay"] + (design["a"] % 2 == 0) * 0.9}

    result = solve(study(), simulator=crowded, method=method, **QUIETLY)
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "delay is not monotone as declared: a=" in " ".join(result.notes)


def test_a_stopped_run_resumes():
    first = solve(study(), simulator=delay, max_simulations=5, **QUIETLY)
    result = resume(first.run_dir, max_simulations=1000, workers=0)
    assert (result.status, result.cost, result.reused) == ("optimal", CHEAPEST, 5)


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        ({"dealy": 1}, InputError, "no metric 'delay'; did you mean 'dealy'"),
        (3.0, InputError, "expected a dict"),
        ({"delay": float("nan")}, DeoError, "a=1, b=1.*not a number"),
    ],
)
def test_bad_answers(answer, error, message):
    with pytest.raises(error, match=message):
        solve(study(), simulator=lambda design, seed: answer, **QUIETLY)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lows"), [("emergency", (2, 5, 2)), ("call-centre", (4, 6, 4))])
def test_the_examples_match_brute_force(name, lows, pool):
    whole = load_study(STUDIES / f"simulators/{name}.toml")
    box = {
        key: {"min": low, "max": low + 2, "cost": each.cost}
        for (key, each), low in zip(whole.decisions.items(), lows, strict=True)
    }
    small = changed(whole, decisions=box).with_sample(replicates=1)
    function = runpy.run_path(whole.simulator.file)[whole.simulator.function.split(":")[1]]
    seed, costs = int(stream(1, 0, "simulator").integers(2**31)), []
    for values in itertools.product(*(range(low, low + 3) for low in lows)):
        found = function(dict(zip(box, values, strict=True)), seed)
        if all((c.min or 0) <= found[c.metric] <= (c.max or 1) for c in small.constraint):
            costs.append(sum(each["cost"] * x for each, x in zip(box.values(), values, strict=True)))
    assert 0 < len(costs) < 27
    for method in ("deo", "enumeration"):
        result = run_on(pool, small, method)[0]
        assert (result.status, result.cost) == ("optimal", min(costs))


@pytest.mark.slow
def test_a_simulator_with_a_numba_cache_still_runs_after_a_move():
    init("inventory", Path("here"))
    options = "--workers", 0, "--no-track", "--json"
    before = deo("simulate", "here/inventory.toml", *options).json
    assert list(Path("here").glob("__pycache__/*.nbc"))
    Path("here").rename("there")
    assert deo("simulate", "there/inventory.toml", *options).json["metrics"] == before["metrics"]
