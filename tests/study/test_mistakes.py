"""What people write by mistake or by habit, and the commands that show them the way."""

import json
import math
import tomllib

import jsonschema
import pytest
from cases import QUIETLY, STUDIES, deo, exponential
from scipy import stats

from deo_dist import InputError, Study, load, simulate, solve, verify
from deo_dist.methods.base import BUILT_IN
from deo_dist.parts import Network, Range, Source, Station


class Rising(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


def line(**stage):
    return {"arrivals": 9, "stage": [{"service": 1} | stage]}


@pytest.mark.parametrize(
    ("stage", "hint"),
    [
        ({"service": {"dist": "normal", "mean": 4, "sd": 1}}, 'dist = "truncnorm"'),
        ({"service": {"dist": "Poisson", "mean": 4}}, 'dist = "exponential"'),
        ({"service": {"dist": "constant", "mean": 4}}, "the number alone"),
        ({"service": {"dist": "exponential", "rate": 4}}, "mean = 1 / rate"),
        ({"servers": [1, 8]}, "{ min = 1, max = 8 }"),
        ({"service": "20s"}, "time_unit"),
        ({"service": stats.norm(4, 1)}, "can be negative"),
        ({"service": stats.poisson(4)}, "continuous"),
        ({"service": stats.truncnorm(-2.001, math.inf, 2, 1)}, "can be negative"),
        ({"service": stats.gamma(math.nan)}, "no finite mean"),
        ({"service": stats.gamma}, "with its parameters"),
        ({"service": stats.gamma([1, 2])}, "one number"),
        ({"service": stats.rv_histogram(([1, 2], [0, 1, 2]))}, "array of times"),
        ({"service": stats.rv_histogram(([1, 2], [0, 1, 2]))()}, "array of times"),
        ({"service": stats.Uniform(a=1, b=2)}, "array of times"),
        ({"service": 2 * stats.Uniform(a=1, b=2) + 1}, "array of times"),
        ({"service": Rising(a=0, b=1, name="uniform")()}, "array of times"),
        ({"service": type(stats.expon)(a=1, name="expon")()}, "array of times"),
    ],
)
def test_the_right_form_is_named(stage, hint):
    with pytest.raises(InputError) as raised:
        Study(line=line(**stage))
    assert hint in str(raised.value) and "\n" not in str(raised.value)


@pytest.mark.parametrize(("mean", "sd"), [(0.7, 0.3), (1.4, 0.6), (3, 2)])
def test_scipys_recipe_for_a_normal_cut_at_zero_is_simulated_and_stored(mean, sd):
    service = stats.truncnorm((0 - mean) / sd, math.inf, loc=mean, scale=sd)
    study = Study(
        line={"arrivals": 99, "stage": [{"service": service, "servers": {"min": 1, "max": 2}}]},
        sample={"jobs": 20_000},
        constraint=[{"metric": "mean_system_time", "max": 9}],
    )
    result = solve(study, out="run", workers=0, track=False)
    expected = mean + sd * stats.norm.pdf(mean / sd) / stats.norm.cdf(mean / sd)
    assert result.metrics["mean_system_time"] == pytest.approx(expected, abs=4 * sd / 20_000**0.5)
    assert verify("run", workers=0).exit_code == 0


def test_all_mistakes_show_at_once():
    with pytest.raises(InputError) as raised:
        Study(line=line(service=-1, server=2, colour=3), sample={"jobs": 0}, nme="x")
    heading, *found = str(raised.value).split("\n  ")
    assert heading == "5 mistakes:"
    assert all(
        any(word in each for each in found) for word in ("'server'", "'colour'", "service", "jobs", "nme")
    )


def test_clock_times_and_units():
    station = {"name": "6h", "service": {"dist": "gamma", "mean": "4 min", "sd": "90s"}}
    station |= {
        "shift": [{"name": "8h", "start": "06:30", "length": "8h"}],
        "setup": {"start": {"jobs": "30s"}},
    }
    source = {"arrivals": {"rates": [1], "period": "1 day"}, "route": "6h"}
    limits = [{"metric": "wait_level", "within": "20s", "min": 0.8, "each": "1h"}]
    limits.append({"metric": "mean_wait", "max": "45s"})
    study = Study(
        time_unit="minutes",
        network={"cycle": "24:00", "source": [source], "station": [station]},
        constraint=limits,
    )
    [desk], [level, wait] = study.network.station, study.constraint
    assert (desk.service.mean, desk.service.sd, desk.setup["start"]["jobs"]) == (4, 1.5, 0.5)
    assert (desk.shift[0].name, desk.shift[0].start, desk.shift[0].length) == ("8h", 390, 480)
    assert (study.network.cycle, level.within, level.each, wait.max) == (1440, 1 / 3, 60, 0.75)


@pytest.mark.parametrize(("metric", "count"), [("service_level", 1), ("wait_level", 0)])
def test_a_call_centres_service_level(metric, count):
    limits = [{"metric": metric, "within": within, "min": 0.8} for within in (0.3, 0.5)]
    result = simulate(
        {"line": line(service=exponential(4)), "sample": {"jobs": 99}, "constraint": limits}, **QUIETLY
    )
    assert sum("use wait_level" in note for note in result.notes) == count


def test_parts_and_scipy_give_pollaczek_and_khinchines_wait():
    service = stats.fisk(6, loc=0.2, scale=0.4)
    desk = Station(name="desk", service=service, servers=Range(max=2))
    network = Network(source=[Source(arrivals=stats.expon(scale=1), route="desk")], station=[desk])
    study = Study(network=network, sample={"jobs": 200_000}, constraint=[{"metric": "mean_wait", "max": 1}])
    result = solve(study, **QUIETLY)
    assert result.metrics["mean_wait"] == pytest.approx(
        service.moment(2) / 2 / (1 - service.mean()), rel=0.03
    )
    again = simulate(f"{result.run_dir}/study.toml", load(result).design, **QUIETLY)
    assert again.metrics == result.metrics


def test_the_schema_takes_every_shipped_study_and_no_unknown_key():
    validator = jsonschema.Draft202012Validator(json.loads(deo("schema").stdout))
    tables = {path: tomllib.loads(path.read_text()) for path in STUDIES.rglob("*.toml")}
    studies = {path: t for path, t in tables.items() if t.keys() & {"line", "network", "events", "simulator"}}
    assert (
        len(studies) > 40 and [path for path, table in studies.items() if not validator.is_valid(table)] == []
    )
    assert not validator.is_valid({"line": line(colour=1)})


def test_the_lists():
    methods = deo("methods").stdout
    assert all(f"{name} " in methods for name in BUILT_IN) and "threshold=0.3" in methods
    own, papers = deo("init", "--list").stdout.split("From the papers:")
    assert "How many agents on each shift" in own and "exact-table-2" in papers and "exact-table" not in own
    assert "Optimise" in deo("--help").stdout
