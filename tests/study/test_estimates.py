"""Plausible values of estimated inputs, against the standard errors of textbook estimators."""

import numpy as np
import pytest
from scipy import stats

from deo_dist import InputError, Study
from deo_dist.data.profile import Days, Profile
from deo_dist.study.estimates import Estimate, Shares
from deo_dist.study.times import Distribution


def draws(value, count, number=600):
    rng = np.random.default_rng(0)
    return [Estimate.of("x", value, count).drawn(rng)[0] for _ in range(number)]


@pytest.mark.parametrize(
    ("given", "mean", "sd"),
    [
        ({"dist": "exponential", "mean": 3}, 3, 3),
        ({"dist": "gamma", "mean": 3, "sd": 1}, 3, 1),
        ({"dist": "lognormal", "mean": 3, "sd": 0.01}, 3, 0.01),
        ({"dist": "weibull", "mean": 3, "sd": 4}, 3, 4),
        ({"dist": "uniform", "low": 0, "high": 6}, 3, 3**0.5),
        ({"dist": "triangular", "low": 1, "mode": 1, "high": 7}, 3, 2**0.5),
        ({"dist": "truncnorm", "mean": 3, "sd": 0.5}, 3, 0.5),
        ({"dist": "scipy:gamma", "shapes": [4], "scale": 0.75}, 3, 1.5),
    ],
)
def test_the_mean_of_a_distribution_varies_by_its_standard_error(given, mean, sd):
    drawn = draws(Distribution(**given), 400, 300)
    means = np.array([each.moment(1) for each in drawn])
    assert means.std() == pytest.approx(sd / 20, rel=0.15)
    assert abs(means.mean() - mean) < 0.3 * sd / 20 and min(each.support[0] for each in drawn) >= 0


def test_the_spread_of_a_nearly_normal_time_varies_as_a_sample_deviation_does():
    spreads = [each.sd for each in draws(Distribution(dist="gamma", mean=100, sd=2), 200)]
    assert np.std(spreads) == pytest.approx(2 / np.sqrt(2 * 200), rel=0.1)


@pytest.mark.parametrize("count", [100, 10_000])
def test_resampled_values_vary_by_the_number_of_observations_and_not_of_rows(count):
    values = np.linspace(0, 12, 1000)
    assert np.std([each.mean() for each in draws(values, count)]) == pytest.approx(
        (12 / count) ** 0.5, rel=0.12
    )


@pytest.mark.parametrize("shape", [0.5, 9])
def test_interpolated_quantiles_are_close_to_scipys(shape):
    shares = np.append(np.random.default_rng(0).random(1000), 0)
    quick = Distribution(dist="gamma", mean=shape, sd=shape**0.5).quick_quantiles(shares)
    assert (
        quick[:-1] == pytest.approx(stats.gamma(shape).ppf(shares[:-1]), rel=2e-4, abs=1e-4)
        and quick[-1] >= 0
    )


def test_each_rate_varies_as_its_poisson_count_and_a_closed_period_stays_closed():
    rates = np.array([each.expected for each in draws(Profile(np.ones(3), np.array([1.0, 0, 4])), 500)])
    assert rates.std(axis=0) == pytest.approx([1 / 100**0.5, 0, 4 / 400**0.5], rel=0.1)


def test_shares_vary_as_binomial_proportions():
    shares = np.array([each.values for each in draws(Shares((0.2, 0.8)), 400)])
    assert shares[:, 0].std() == pytest.approx(0.02, rel=0.1) and np.allclose(shares.sum(axis=1), 1)


def test_resampled_days_vary_by_the_standard_error_of_their_mean():
    sizes = np.array([10, 14, 20, 11, 30, 17, 25, 12, 16, 21])
    drawn = draws(Days([np.linspace(0, 0.9, size) for size in sizes], 1.0), 10)
    assert np.std([1 / each.mean_gap for each in drawn]) == pytest.approx(
        sizes.std(ddof=1) / 10**0.5, rel=0.1
    )
    gaps = drawn[0].gaps(np.inf, np.random.default_rng(1), horizon=4000)
    assert gaps.mean() == pytest.approx(drawn[0].mean_gap, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"service": {"dist": "exponential", "mean": 1, "estimated_from": 1}}, "greater than or equal to 2"),
        ({"service": {"file": "a.csv", "estimated_from": 9}}, "for a file that is resampled"),
        ({"service": 1, "to_estimated_from": 9}, "no shares"),
    ],
)
def test_mistakes_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        Study(network={"source": [{"arrivals": 1, "route": "a"}], "station": [{"name": "a"} | keys]})
