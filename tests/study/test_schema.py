from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, STUDIES, exponential
from scipy import stats

from deo_dist import InputError, Study, load_study, simulate, solve
from deo_dist.models.build import build_model
from deo_dist.study.times import Distribution

GOOD = """
[line]
arrivals = { dist = "exponential", mean = 2 }
[[line.stage]]
service = { dist = "gamma", mean = 3, sd = 1 }
servers = { min = 1, max = 5 }
[sample]
jobs = 100
[[constraint]]
metric = "mean_system_time"
max = 9
"""
SERVICE = '{ dist = "gamma", mean = 3, sd = 1 }'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("servers =", "servres =", r"line.stage\[1\]: unknown key 'servres'; did you mean 'servers'"),
        ("[sample]", "[sampel]", "did you mean 'sample'"),
        ("mean = 2", "mean = -2", "line.arrivals.mean: should be greater than 0"),
        ("mean = 2", "mean = nan", "line.arrivals.mean: should be a finite number"),
        (SERVICE, "-1", r"stage\[1\].service: should be greater than or equal to 0"),
        (SERVICE, "[1, nan]", "value 2 is nan"),
        (SERVICE, '"fast"', r"stage\[1\].service: should be a valid number"),
        ('"gamma"', '"gama"', "did you mean 'gamma'"),
        (", sd = 1", "", "gamma needs 'sd'"),
        ("mean = 2", "mean = 2, sd = 1", "exponential takes mean, not 'sd'"),
        (SERVICE, '{ dist = "triangular", low = 1, mode = 5, high = 3 }', "mode"),
        ("min = 1", "min = 6", r"servers: min \(6\) is above max \(5\)"),
        ("min = 1", "min = 0", "servers.min"),
        ("max = 5", "max = true", "not true or false"),
        ("max = 9", "", "needs a limit"),
        ("mean_system_time", "mean_sytem_time", r"constraint\[1\].metric.*did you mean 'mean_system_time'"),
        ("[[constraint]]", "[constraint]", "double brackets"),
        ("jobs = 100", "jobs = 100\nwarmup = 100", "sample.warmup"),
        ("jobs = 100", "jobs = 100_000_000_000", r"sample.jobs.*GiB"),
        ("jobs = 100", "jobs = ", "not valid TOML.*line 8"),
        ("{ min = 1, max = 5 }", "3", "nothing to decide"),
        (SERVICE, '{ file = "none.csv" }', "s1.service: cannot read .*none.csv"),
        (SERVICE, '{ file = "times.csv", column = "wedl" }', "no column 'wedl'; did you mean 'weld'"),
        (SERVICE, '{ file = "times.csv", column = "weld" }', "3 rows but 100 are needed"),
        (SERVICE, '{ file = "times.csv", column = "cut" }', "row 3, column 'cut'"),
    ],
)
def test_bad_input_names_its_cause(old, new, message):
    Path("times.csv").write_text("cut,weld\n1,2\n-1,3\n2,4\n")
    Path("study.toml").write_text(GOOD.replace(old, new))
    with pytest.raises(InputError, match=message):
        solve("study.toml", **QUIETLY)


def test_a_study_built_in_code_fails_the_same_way():
    with pytest.raises(InputError, match=r"^line.stage\[1\].service: is required"):
        Study(line={"stage": [{}]})


@pytest.mark.parametrize(
    ("keys", "reference"),
    [
        ({"dist": "exponential", "mean": 3}, stats.expon(scale=3)),
        ({"dist": "truncnorm", "mean": 10, "sd": 5}, stats.truncnorm(-2, 2, 10, 5)),
        ({"dist": "truncnorm", "mean": 10, "sd": 5, "low": 5, "high": 30}, stats.truncnorm(-1, 4, 10, 5)),
        ({"dist": "uniform", "low": 2, "high": 6}, stats.uniform(2, 4)),
        ({"dist": "triangular", "low": 2, "mode": 3, "high": 6}, stats.triang(0.25, 2, 4)),
        ("lognormal", stats.lognorm(0.7, scale=4)),
        ("gamma", stats.gamma(2.5, scale=4)),
        ("weibull", stats.weibull_min(0.8, scale=4)),
    ],
)
def test_distributions_equal_scipy(keys, reference):
    if isinstance(keys, str):
        keys = {"dist": keys, "mean": reference.mean(), "sd": reference.std()}
    shares = np.linspace(0, 0.999, 50)
    assert Distribution(**keys).quantiles(shares) == pytest.approx(reference.ppf(shares))


def rows(stages, replicate=0, **sample):
    study = Study(line={"arrivals": exponential(1), "stage": stages}, sample={"jobs": 50} | sample)
    path = build_model(study).path(replicate)
    return [path.row(j).tolist() for j in range(len(stages) + 1)]


def test_each_source_has_its_own_stream():
    cut, weld, paint = ({"name": name, "service": exponential(2)} for name in ("cut", "weld", "paint"))
    arrivals, first, last = rows([cut, paint])
    assert rows([cut, weld, paint])[0:2] == [arrivals, first] and rows([cut, weld, paint])[3] == last
    assert first != last
    assert rows([cut], replicate=1)[1] != first and rows([cut], seed=2)[1] != first
    assert rows([cut], jobs=80)[1][:50] == first


def test_shared_streams_give_every_source_the_same_quantile():
    arrivals, first, second = rows(
        [{"service": exponential(2)}, {"service": exponential(6)}], streams="shared"
    )
    assert np.diff([0, *arrivals]) * 2 == pytest.approx(first)
    assert np.array(first) * 3 == pytest.approx(second)


def test_a_column_is_replayed_from_beside_the_study():
    Path("sub").mkdir()
    Path("sub/times [1].csv").write_text("cut,weld\n1,2\n5,3\n2,4\n")
    Path("sub/study.toml").write_text('[[line.stage]]\nservice = { file = "times [1].csv", column = 2 }')
    assert simulate("sub/study.toml", **QUIETLY).metrics == {"mean_system_time": 3, "throughput": 1 / 3}


def test_stages_are_named_by_position_or_by_name():
    stages = [{"service": 1, "count": 2}, {"service": 1, "name": "oven", "count": 2}, {"service": 1}]
    assert list(Study(line={"stage": stages}).line.stages) == ["s1", "s2", "oven1", "oven2", "s5"]
    with pytest.raises(InputError, match="2 stages are called 's2'"):
        Study(line={"stage": [{"service": 1, "name": "s2"}, {"service": 1}]})


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(STUDIES.rglob("*.toml")) if "experiments" not in p.parts and "suite" not in p.stem],
    ids=lambda p: p.stem,
)
def test_every_shipped_study_loads(path):
    assert build_model(load_study(path)).metrics
