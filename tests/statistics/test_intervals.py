"""The formulas of intervals, against SciPy and against known coverage."""

import numpy as np
import pytest
from scipy import stats

from deo_dist.statistics.intervals import chance_limits, mean_interval, skewed_limits, skewness, unseen_chance
from deo_dist.statistics.sizes import outlier_chance


@pytest.mark.parametrize("count", [2, 5, 40])
def test_students_interval(count):
    values = np.random.default_rng(count).exponential(size=count)
    assert mean_interval(values)[1:] == pytest.approx(
        tuple(stats.ttest_1samp(values, 0).confidence_interval())
    )
    assert skewness(values) == pytest.approx(stats.skew(values), abs=1e-12)


@pytest.mark.parametrize("successes", [0, 1, 7, 20])
def test_clopper_and_pearsons_interval(successes):
    expected = stats.binomtest(successes, 20).proportion_ci(0.98)
    assert chance_limits(successes, 20, 0.01) == pytest.approx(tuple(expected))


def test_the_widening_for_skew_mends_the_coverage():
    samples = np.random.default_rng(0).exponential(size=(2000, 30))
    students = np.mean([mean_interval(values)[2] < 1 for values in samples])
    widened = np.mean([skewed_limits(values, 0.025)[1] < 1 for values in samples])
    assert widened < 0.045 < 0.055 < students


@pytest.mark.parametrize("trials", [30, 600])
def test_the_rule_of_three_bounds_an_unseen_chance(trials):
    assert 0.04 < stats.binom.pmf(0, trials, unseen_chance(trials, 0.05)) <= 0.05


def test_outliers_are_found_only_where_they_matter():
    rng = np.random.default_rng(0)
    assert outlier_chance(rng.normal(size=200), 0.0) is None
    assert outlier_chance(rng.exponential(size=5000), 0.5) is None
    assert outlier_chance(np.append(rng.normal(size=197), [40, 50, -60]), 0.5) == 3 / 200
