import numpy as np
import pytest
from cases import COSTS, QUIETLY, changed, exponential, failing_line

from deo_dist import InputError, Study, simulate
from deo_dist.models.build import build_model
from deo_dist.numerics.milp import Program


@pytest.mark.parametrize("blocking", ["after", "before"])
@pytest.mark.parametrize("seed", range(5))
def test_slopes_equal_the_lps_duals(seed, blocking):
    model = build_model(failing_line(COSTS["linear"], seed, blocking=blocking))
    design = np.random.default_rng(seed).uniform(0, 0.8, 4)
    program = Program()
    x = program.columns(4, design, design)
    program.set_costs(model.add_designs(program, x, 0).leaving[-1:], 1)
    makespan = program.solve().bound
    values, [slopes] = model.differentiate(design, 0, ["throughput"])
    assert values[1] == pytest.approx(150 / makespan)
    assert slopes == pytest.approx(-150 / makespan**2 * program.reduced_costs()[x], abs=1e-10)


@pytest.mark.parametrize("arrivals", [{}, {"arrivals": exponential(3)}])
def test_with_no_reduction_it_is_the_ordinary_line(arrivals):
    plain, reducible = (
        changed(s, line=s.table()["line"] | arrivals)
        for s in (failing_line(None), failing_line(COSTS["linear"]))
    )
    expected, found = simulate(plain, **QUIETLY), simulate(reducible, **QUIETLY)
    for metric in ("mean_system_time", "throughput"):
        assert found.metrics[metric] == pytest.approx(expected.metrics[metric])
    for column in ("waiting", "blocking"):
        assert found.stages[column].to_list() == pytest.approx(expected.stages[column].to_list())


@pytest.mark.parametrize(
    ("reduce", "repairs"),
    [
        ({"kind": "shift"}, 1.5 + 3.5),
        ({"kind": "scale"}, 2 + 3),
        ({"kind": "combination"}, 1 + 2),
        ({"kind": "combination", "shift": 1}, 1.5 + 2.5),
    ],
)
def test_each_reduction_by_hand(reduce, repairs):
    # Both failures, with repairs of 2 and 4, strike the one part.
    failure = {"name": "jam", "uptime": [1, 1, 9], "repair": [2, 4], "reduce": reduce | {"max": 1}}
    study = Study(line={"stage": [{"service": 3, "failure": [failure]}]}, sample={"jobs": 1})
    assert simulate(study, {"s1.jam": 0.5}, **QUIETLY).metrics["mean_system_time"] == 3 + repairs


@pytest.mark.parametrize(
    ("reduce", "message"),
    [
        ({"kind": "shift", "max": 1.5}, "1.5 off a repair of 1"),
        ({"kind": "scale", "max": 1.5}, "at most 1"),
        ({"kind": "combination", "max": 0.8, "shift": 2}, "1.6 off a repair of 1"),
        ({"max": 0.5, "floor": 3}, "above the shortest repair"),
        ({"points": [[0.5, 10], [0.4, 20]]}, "must rise"),
        ({"unit_cost": 1}, "give either max"),
    ],
)
def test_reductions_that_cannot_be(reduce, message):
    with pytest.raises(InputError, match=message):
        simulate(failing_line(reduce), **QUIETLY)
