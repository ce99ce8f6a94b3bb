"""The rule that replaces a model by a better one."""

import json
import re

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from mlflow_gof import GofError, check

from ..helpers import cli, log_function, scaled, table

DATA = table(4000)
BETTER = {"rule": "better", "report": False}


@pytest.fixture
def versions(store):
    """All are wrong, each less than the one before."""
    for factor in (4, 2.5, 1.3):
        log_function(scaled(factor), registered_model_name="m")
    return lambda: str(store.get_model_version_by_alias("m", "champion").version)


def test_a_better_model_is_promoted_although_it_does_not_fit(store, versions):
    store.set_registered_model_alias("m", "champion", "1")
    held = check("models:/m/2", DATA, "y", baseline="models:/m/1", promote="champion", report=False)
    assert (held.verdict, versions()) == ("fail", "1")
    assert re.search('significantly better.*rule="better"', held.reason)

    outcome = check("models:/m/2", DATA, "y", tag=True, promote="champion", **BETTER)
    assert (outcome.verdict, outcome.baseline_uri, versions()) == ("pass", "models:/m/1", "2")
    assert "The fit test fails" in outcome.reason
    assert store.get_run(outcome.run_id).data.metrics["gof_reject"] == 1

    again = check("models:/m/2", DATA, "y", tag=True, promote="champion", **BETTER)
    assert (again.promoted, "already holds" in again.reason) == (False, True)
    tags = store.get_model_version("m", "2").tags
    assert (tags["gof.rule"], tags["gof.verdict"]) == ("better", "pass")
    worse = check("models:/m/1", DATA, "y", promote="champion", **BETTER)
    assert (worse.verdict, versions()) == ("fail", "2")


def test_with_no_holder_only_a_failed_fit_holds_a_model_back(versions):
    assert not check("models:/m/1", DATA, "y", promote="champion", **BETTER).promoted
    outcome = check("models:/m/3", DATA, "y", promote="champion", **BETTER)
    assert (outcome.promoted, versions()) == (True, "3")
    assert outcome.reason.startswith("It may start as the first champion. No version holds")


def test_the_p_value_is_a_paired_t_tests(store):
    first, second = scaled(1), scaled(1.25)
    losses = [(model(DATA) - DATA["y"]) ** 2 for model in (first, second)]
    expected = stats.ttest_rel(*losses, alternative="less").pvalue
    for alpha, verdict in ((expected * 1.5, "pass"), (expected / 1.5, "inconclusive")):
        assert check(first, DATA, "y", baseline=second, alpha=alpha, **BETTER).verdict == verdict
    assert check(first, DATA, "y", baseline=first, **BETTER).verdict == "inconclusive"


def test_a_segment_that_got_worse_fails_a_model_that_is_better_overall(store):
    rows = DATA.assign(shop=np.where(np.arange(4000) % 10, "north", "south"))

    def candidate(X):
        return np.where(X["shop"] == "south", expit(X["d"]), scaled(1)(X))

    settings = {"baseline": scaled(0.2), **BETTER}
    assert check(candidate, rows, "y", **settings).verdict == "pass"
    outcome = check(candidate, rows, "y", segments=["shop"], **settings)
    assert (outcome.verdict, "`shop = south`" in outcome.reason) == ("fail", True)


def test_weights_decide_whose_rows_count(store):
    rows = DATA.assign(w=np.where(DATA["d"] > 0, 50, 1))

    def good_where(sign):
        return lambda X: np.where(sign * X["d"] > 0, scaled(1)(X), 0.5)

    options = {"sample_weights": "w", **BETTER}
    assert check(good_where(1), rows, "y", baseline=good_where(-1), **options).verdict == "pass"
    assert check(good_where(-1), rows, "y", baseline=good_where(1), **options).verdict == "fail"


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "n_rows"), [(1.25, 10_000), (1, 500), (3, 4000)])
def test_delta_to_pass_is_the_smallest_that_passes(store, factor, n_rows):
    def at(delta):
        return check(scaled(factor), table(n_rows), "y", delta=delta, report=False)

    smallest = at(None).delta_to_pass
    assert at(smallest).verdict == "pass" != at(smallest * 0.985).verdict


@pytest.mark.slow
def test_rows_are_asked_for_only_if_they_would_help(store):
    near = check(scaled(1.25), table(20_000), "y", delta=0.02, report=False)
    assert near.verdict == "inconclusive"
    assert "should settle it, unless the misfit is very near the tolerance" in near.reason
    assert re.search(rf"range 0\.01\d* to 0\.02.*delta={near.delta_to_pass}", near.reason)
    nearer = check(scaled(1.235), table(150_000), "y", delta=0.02, report=False)
    assert (nearer.verdict, "rows should" in nearer.reason) == ("inconclusive", False)
    assert re.search("unlikely to settle it.*better", nearer.reason)
    assert "rows should settle it" in check(scaled(1), table(500), "y", report=False).reason


@pytest.mark.slow
def test_a_pipeline_tells_a_champion_that_stays_from_a_job_that_broke(store, versions):
    def exits(X):
        raise SystemExit(1)

    log_function(exits, registered_model_name="m")
    store.set_registered_model_alias("m", "champion", "2")
    DATA.to_csv("data.csv", index=False)
    flags = "--data data.csv --targets y --rule better --promote champion --json --no-report"
    expected = {1: (1, False), 2: (3, False), 4: (2, None), 9: (2, None), 3: (0, True)}
    for version, (status, promoted) in expected.items():
        outcome = cli("check", "--model", f"models:/m/{version}", *flags.split())
        shown = json.loads(outcome.stdout)
        assert (outcome.exit_code, shown.get("promoted")) == (status, promoted)
        assert (shown["error"] is not None) == (status == 2)


@pytest.mark.parametrize(("rule", "message"), [("best", "one of"), ("better", "Pass baseline")])
def test_a_rule_that_cannot_be_applied(rule, message):
    with pytest.raises(GofError, match=message):
        check(scaled(1), DATA, "y", rule=rule)
