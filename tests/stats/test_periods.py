"""The statistics of periods, against closed forms and simulation."""

import numpy as np
import pytest
from scipy import special, stats

from mlflow_gof.holdout.time.overdispersion import SumsByPeriod, overdispersion_p_value
from mlflow_gof.monitoring.change_point import log_evidence_by_start
from mlflow_gof.monitoring.e_process import group_log_e_values
from mlflow_gof.stats.sums import Mean, total
from mlflow_gof.stats.units import Units, long_run_variance

from ..helpers import TRIALS, most_false_alarms


def lingering(n, correlation, rng):
    values = rng.normal(size=n)
    for k in range(1, n):
        values[k] = correlation * values[k - 1] + np.sqrt(1 - correlation**2) * values[k]
    return values


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_the_long_run_variance_against_its_closed_form(correlation):
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(range(200), range(200)))
    series = (np.array([lingering(200, correlation, rng), np.ones(200)]) for _ in range(300))
    mean = np.mean([long_run_variance(sums)[0] for sums in series])
    assert mean == pytest.approx((correlation**lags).sum(), rel=0.12)


def test_a_mean_adds_up_over_parts_that_split_periods():
    rng = np.random.default_rng(0)
    units = Units(None, rng.integers(20, size=900), 20)
    values = rng.normal(size=900) + rng.normal(size=20)[units.periods]
    parts = total(Mean.of_rows(values[k::3], units.take(slice(k, None, 3))) for k in range(3))
    whole = Mean.of_rows(values, units)
    assert parts.standard_error == pytest.approx(whole.standard_error)
    assert whole.standard_error > 3 * stats.sem(values)


def test_no_fit_sees_a_held_out_rows_group_or_period():
    rng = np.random.default_rng(0)
    units = Units(rng.integers(50, size=2000), rng.integers(30, size=2000), 30)
    splits = units.splits(5, lambda count: units.groups % count)
    assert (np.sum([split.is_held_out for split in splits], axis=0) == 1).all()
    for split in splits:
        for values in (units.groups, units.periods):
            assert not set(values[split.is_training]) & set(values[split.is_held_out])


def times_overdispersed(n_periods, rate, trials):
    rng, found = np.random.default_rng(0), 0
    for _ in range(trials):
        units = Units(None, rng.integers(n_periods, size=6000), n_periods)
        found += (
            overdispersion_p_value(SumsByPeriod.of((rng.random(6000) < rate) - rate, units)) < 0.05
        )
    return found


@pytest.mark.parametrize(
    ("n_periods", "rate"),
    [(4, 0.5), (60, 0.3), (365, 0.3), (60, 0.01)],
)
def test_steady_periods_seldom_seem_overdispersed(n_periods, rate):
    assert times_overdispersed(n_periods, rate, TRIALS) <= most_false_alarms(TRIALS)


@pytest.mark.slow
def test_the_level_holds_for_many_small_periods():
    assert times_overdispersed(365, 0.3, 2000) <= most_false_alarms(2000)


def evidence(means, delta=0.02):
    sizes = np.full(len(means), 500.0)
    tally = SumsByPeriod(sizes, means * sizes, sizes * (0.05 + means**2))
    return log_evidence_by_start(tally, delta, 0, two_sided=True)


def test_one_wild_period_is_no_evidence_and_a_lasting_change_is_dated():
    means = 0.02 * np.random.default_rng(0).normal(size=60)
    assert special.logsumexp(evidence(means + 0.4 * (np.arange(60) == 55))) < 0
    by_start = evidence(means + 0.1 * (np.arange(60) >= 45))
    assert (special.logsumexp(by_start) > np.log(40), by_start.argmax()) == (True, 45)


def test_a_bet_on_groups_is_fair_although_their_size_follows_their_outcome():
    """Every history of a customer who may leave in each of 12 months, with its chance."""
    sizes, has_left = np.r_[np.arange(1, 13), 12], np.r_[np.ones(12), 0]
    chances = 0.9 ** (sizes - has_left) * 0.1**has_left
    gains = (has_left - 0.1 * sizes) / 2
    others = np.zeros(20), np.full(20, 12)  # which gain nothing, and fix the stake
    worth = [
        np.exp(group_log_e_values(np.r_[gain, others[0]], np.r_[size, others[1]], 0.0))
        for gain, size in zip(gains, sizes, strict=True)
    ]
    assert chances @ worth == pytest.approx(np.ones(6))
    assert np.ptp(worth, axis=0).min() > 0
