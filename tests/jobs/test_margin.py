"""A margin in either direction, and what a check records of its baseline."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

from mlflow_gof import GofError, check

from ..helpers import cli, log_function, scaled, table
from .two_models import gate, losses, noisy, right, two_models

pytestmark = pytest.mark.usefixtures("store")

BETTER, WORSE = two_models(right, noisy(0.8)), two_models(noisy(0.8), right)


def fieller(rows):
    """Return the margins at which a paired t test is just significant, one on each side."""
    new, old = losses(rows)

    def excess(margin, side):
        return stats.ttest_rel(new, (1 - margin) * old, alternative=side).pvalue - 0.05

    return [optimize.brentq(excess, -0.9, 0.9, (side,)) for side in ("less", "greater")]


@pytest.mark.parametrize("rows", [BETTER, WORSE], ids=["positive", "negative"])
def test_the_verdict_turns_at_the_bounds_of_a_paired_t_test(rows):
    low, high = fieller(rows)
    step = (high - low) / 10  # for the variance floor
    margins = low - step, low + step, high - step, high + step
    outcomes = [gate(rows, margin=margin) for margin in margins]
    assert [o.verdict for o in outcomes] == ["pass", "inconclusive", "inconclusive", "fail"]
    passed, failed = (
        ("by more than the margin", "does not beat") if low > 0 else ("no worse", "is worse")
    )
    assert passed in outcomes[0].reason.split(". ")[0]
    assert failed in outcomes[3].reason.split(". ")[0]


def test_a_segment_may_lose_a_negative_margin():
    is_south = np.arange(4000) % 4 == 0
    rows = two_models(lambda z, X: z + is_south * X["c"], right, 4000).assign(south=is_south)
    high = fieller(rows[is_south])[1]
    verdicts = [gate(rows, segments=["south"], margin=m).verdict for m in (high / 2, 2 * high)]
    assert verdicts == ["fail", "pass"]
    assert gate(rows, margin=high / 2).verdict != "fail"


def test_a_segment_need_not_gain_a_positive_margin():
    is_south = np.arange(2000) % 4 == 0
    rows = two_models(right, lambda z, X: z + ~is_south * X["c"]).assign(south=is_south)
    assert gate(rows, segments=["south"], margin=0.03).verdict == "pass"


def test_under_the_fit_rule_a_margin_binds_in_both_directions():
    fit = {"rule": "fit", "delta": 0.2}
    low, high = fieller(BETTER)
    verdicts = [
        gate(BETTER, margin=m, **fit).verdict for m in (low / 2, (low + high) / 2, 2 * high)
    ]
    assert verdicts == ["pass", "inconclusive", "fail"]
    assert [gate(WORSE, margin=m, **fit).verdict for m in (0, -0.3)] == ["fail", "pass"]


def test_the_flag(tmp_path):
    WORSE.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--data", tmp_path / "rows.csv", "--targets", "y", "--predictions", "new"]
    flags += ["--baseline", "old", "--rule", "better", "--no-report", "--json"]
    assert cli("check", *flags).exit_code == 1
    done = cli("check", *flags, "--margin", "-0.3")
    assert (done.exit_code, json.loads(done.stdout)["margin"]) == (0, -0.3)


@pytest.mark.parametrize("margin", [1, -2, float("nan"), "2%", True])
def test_a_margin_that_is_no_share_is_refused(margin):
    with pytest.raises(GofError, match="share of the baseline's Brier score"):
        gate(BETTER, margin=margin)


def test_a_margin_needs_a_baseline():
    with pytest.raises(GofError, match="needs a model to compare with"):
        gate(BETTER, margin=0.1, rule="fit", baseline=None)


def test_the_gain_is_a_metric_and_a_tag_until_a_check_without_a_baseline(store):
    rows = table(1000)
    for factor in (3, 1):
        log_function(scaled(factor), registered_model_name="m")
    old, new = (((scaled(factor)(rows) - rows["y"]) ** 2).mean() for factor in (3, 1))

    def checked(**given):
        outcome = check("models:/m/2", rows, "y", tag=True, report=False, **given)
        tags = store.get_model_version("m", "2").tags
        recorded = [tags.get(f"gof.{name}") for name in ("baseline", "brier_gain", "margin")]
        return store.get_run(outcome.run_id).data.metrics.get("gof_brier_gain"), *recorded

    assert checked() == (None, None, None, None)
    metric, baseline, gain, margin = checked(baseline="models:/m/1", rule="better", margin=0.01)
    assert [metric, float(gain)] == pytest.approx([old - new] * 2)
    assert (baseline, margin) == ("models:/m/1", "0.01")
    assert checked() == (None, "None", "None", "0.0")
