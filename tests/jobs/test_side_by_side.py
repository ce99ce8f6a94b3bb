"""What changed between two models, against scikit-learn, DeLong's formula and plain counts."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax
from sklearn import metrics

from mlflow_gof import check, compare

from ..helpers import scaled, table
from .two_models import flat, gate, losses, noisy, right, two_models

pytestmark = pytest.mark.usefixtures("store")

ROWS = two_models(noisy(0.3), noisy(0.8, "d"))


def by_scikit_learn(y, p, w=None):
    return {
        "roc_auc": metrics.roc_auc_score(y, p, sample_weight=w),
        "brier": metrics.brier_score_loss(y, p, sample_weight=w),
        "log_loss": metrics.log_loss(y, p, sample_weight=w),
        "accuracy": metrics.accuracy_score(y, p > 0.5, sample_weight=w),
    }


def assert_figures(pair, first, second):
    for name in first:
        figure, sign = pair.figures[name], 1 if name in ("roc_auc", "accuracy") else -1
        expected = first[name], second[name], sign * (first[name] - second[name])
        assert (figure.first, figure.second, figure.gain.mean) == pytest.approx(expected), name


def assert_errors(pair, expected, tolerance):
    """The scores' errors have a floor, which lies near the usual estimate."""
    found = {name: pair.figures[name].gain.standard_error for name in expected}
    assert found == pytest.approx(expected, rel=tolerance)


def test_figures_and_intervals_of_two_classes():
    rows = ROWS.round({"new": 2, "old": 2})  # with ties
    rows[["new", "old"]] = rows[["new", "old"]].clip(0.01, 0.99)
    outcome, y = gate(rows), rows["y"].to_numpy()
    pair, (new, old) = outcome.side_by_side, rows[["new", "old"]].to_numpy().T
    assert_figures(pair, by_scikit_learn(y, new), by_scikit_learn(y, old))

    wins = np.subtract(*(np.sign(p[y == 1, None] - p[y == 0]) / 2 for p in (new, old)))
    delong = np.hypot(stats.sem(wins.mean(axis=0)), stats.sem(wins.mean(axis=1)))
    accuracy = stats.sem(1.0 * ((new > 0.5) == y) - ((old > 0.5) == y))
    assert_errors(pair, {"roc_auc": delong, "accuracy": accuracy}, 0.002)
    log_ratio = np.log(np.where(y, new / old, (1 - new) / (1 - old)))
    brier = stats.sem(np.subtract(*losses(rows)))
    assert_errors(pair, {"brier": brier, "log_loss": stats.sem(log_ratio)}, 0.08)

    low, high = stats.t.interval(0.9, len(y) - 1, wins.mean(), delong)
    assert f"{wins.mean():+.2g} ({low:+.2g} to {high:+.2g})" in flat(outcome)


def test_weighted_figures_and_intervals_match_a_bootstrap():
    rows = ROWS.assign(w=np.where(ROWS["y"], 1.0, 3.0) * np.where(ROWS["a"] > 0, 2, 1))
    pair, rng = gate(rows, sample_weights="w").side_by_side, np.random.default_rng(1)
    y, w, *both = (rows[name].to_numpy() for name in ("y", "w", "new", "old"))
    assert_figures(pair, *(by_scikit_learn(y, p, w) for p in both))

    def auc(p, weights):
        events, others = (part[np.argsort(p)] for part in (weights * y, weights * (1 - y)))
        return events @ others.cumsum() / events.sum() / others.sum()

    draws = w * rng.poisson(size=(600, len(y)))
    expected = {
        "roc_auc": np.std([auc(both[0], draw) - auc(both[1], draw) for draw in draws]),
        "brier": np.std(draws @ np.subtract(*losses(rows)).to_numpy() / draws.sum(axis=1)),
    }
    assert_errors(pair, expected, 0.12)
    changed = (both[0] > 0.5) != (both[1] > 0.5)
    assert pair.decisions[0].share == pytest.approx(np.average(changed, weights=w))


def test_copies_of_a_row_in_one_group_narrow_no_interval():
    rows = ROWS[:600].assign(person=np.arange(600))
    once = gate(rows.drop(columns="person")).side_by_side.figures
    thrice = gate(pd.concat([rows] * 3, ignore_index=True), groups="person").side_by_side
    names = ("roc_auc", "brier", "log_loss", "accuracy")
    assert_errors(thrice, {name: once[name].gain.standard_error for name in names}, 0.1)


def test_an_error_that_a_day_shares_widens_the_interval():
    days = np.arange(2000) // 50
    effects = np.random.default_rng(1).normal(size=40)[days]
    rows = two_models(right, lambda logit, X: logit + effects)
    rows["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    gain = gate(rows, time="day").side_by_side.figures["brier"].gain
    differences = np.subtract(*losses(rows))
    assert gain.standard_error > 1.2 * stats.sem(differences)
    assert gain.standard_error == pytest.approx(stats.sem(differences.groupby(days).mean()), 0.4)
    assert gain.degrees_of_freedom < 40


def test_several_classes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1200, 4)), columns=list("abcd"))
    y = (X.to_numpy()[:, :3] + rng.gumbel(size=(1200, 3))).argmax(axis=1)

    def model(noise):
        return lambda X: softmax(X[list("abc")].to_numpy() + np.outer(X["d"], noise), axis=1)

    new, old = model([0.2, 0, 0]), model([0, 1, -1])
    outcome = check(new, X.assign(y=y), "y", baseline=old, rule="better", margin=0.02)
    pair, probas = outcome.side_by_side, [new(X), old(X)]
    expected = [
        {
            "roc_auc": metrics.roc_auc_score(y, p, multi_class="ovr", average="weighted"),
            "brier": ((p - np.eye(3)[y]) ** 2).sum(axis=1).mean(),
            "log_loss": metrics.log_loss(y, p),
            "accuracy": metrics.accuracy_score(y, p.argmax(axis=1)),
        }
        for p in probas
    ]
    assert_figures(pair, *expected)
    first, second = (p.argmax(axis=1) for p in probas)
    counts = [(first != second) & also for also in (True, first == y, second == y)]
    (changes,) = pair.to_dict()["decisions"]
    assert list(changes.values()) == [None, *np.sum(counts, axis=1)]
    assert (outcome.verdict, pair.cause) == ("pass", "discrimination")


def test_changed_decisions_of_a_rare_event_are_counted_at_its_rate_too():
    rows = two_models(noisy(0.3), noisy(1, "d"), shift=-3)
    outcome, y = gate(rows), rows["y"] == 1
    at_half, at_rate = outcome.side_by_side.decisions
    assert at_rate.threshold == pytest.approx(rows["new"].mean(), 0.05)
    for changes in (at_half, at_rate):
        new, old, t = *(rows[["new", "old"]] > changes.threshold).to_numpy().T, changes.threshold
        benefits = [(flag & y).mean() * (1 - t) - (flag & ~y).mean() * t for flag in (new, old)]
        assert changes.gain.mean == pytest.approx(benefits[0] - benefits[1])
        assert changes.sums.n_changed == (new != old).sum()
        assert changes.sums.n_first_right == ((new == y) & (old != y)).sum()
        assert changes.sums.n_second_right == ((new != y) & (old == y)).sum()
    for name, alone in (("candidate", new & ~old), ("baseline", old & ~new)):
        assert f"the {name} alone flags {alone.sum()} rows with {(alone & y).sum()} " in flat(
            outcome
        )


@pytest.mark.parametrize(
    ("new", "old", "cause", "advice"),
    [
        (lambda z, X: 3 * z + 1, right, "calibration", "Recalibrating the candidate could close"),
        (lambda z, X: 0.47 * X["b"], right, "discrimination", "would not close the gap"),
        (lambda z, X: z + 0.6 * X["c"] + 2, right, "both", "remove most"),
        # The baseline ranks better but is miscalibrated too, so recalibrating does help.
        (lambda z, X: z + X["c"] + 0.9, lambda z, X: z + 1, "both", "remove most"),
    ],
    ids=["calibration", "discrimination", "both", "both are miscalibrated"],
)
def test_a_loser_is_told_to_recalibrate_only_if_that_helps(new, old, cause, advice):
    outcome = gate(two_models(new, old, 4000))
    assert (outcome.verdict, outcome.side_by_side.cause) == ("fail", cause)
    assert advice in flat(outcome)
    assert "should do" not in flat(outcome)


def test_recalibrating_restores_the_score_of_the_true_probabilities():
    outcome = gate(two_models(right, lambda z, X: 3 * z + 1))
    figures = outcome.side_by_side.figures
    assert figures["recalibrated_brier"].second == pytest.approx(figures["brier"].first, abs=0.002)
    assert "recalibrating the baseline could close it" in flat(outcome)
    assert "Keep the baseline" not in flat(outcome)


def test_two_copies_of_a_model_differ_in_nothing():
    outcome = gate(two_models(right, right, 500), report=True)
    assert (outcome.side_by_side.cause, outcome.differences) == (None, [])
    assert "no decision would change" in flat(outcome)
    json.dumps(outcome.to_dict(), allow_nan=False)


def test_a_harm_is_named_as_a_rule_and_a_segment_and_stays_text():
    shop = np.where(np.arange(3000) % 5, "north", "<i>south")
    rows = two_models(lambda z, X: z + 2 * (shop != "north"), right, 3000).assign(shop=shop)
    outcome = gate(rows, segments=["shop"], report=True)
    (found,) = outcome.differences
    assert (found.features, found.is_better, found.n_rows) == (["shop"], False, 600)
    segments = outcome.side_by_side.segments.set_index("value")
    assert dict(segments["outcome"]) == {"<i>south": "worse", "north": "undecided"}
    for column, loss in zip(("first", "second"), losses(rows), strict=True):
        assert dict(segments[column]) == pytest.approx(dict(loss.groupby(shop).mean()))

    page = outcome._repr_html_()
    assert ("<i>south" in page, "&lt;i&gt;south" in page) == (False, True)
    as_json = outcome.to_dict()
    assert json.loads(json.dumps(as_json, allow_nan=False)) == as_json
    assert as_json["differences"][0]["rule"] == found.rule
    assert str(pickle.loads(pickle.dumps(outcome))) == str(outcome)

    quick = gate(rows, segments=["shop"])
    assert (quick.differences, quick.side_by_side.figures) == ([], outcome.side_by_side.figures)
    assert "No simple rule" not in flat(quick)


def test_models_that_give_only_labels():
    def labeller(factor):
        return lambda X: (stats.norm.cdf(X["d"]) < scaled(factor)(X)).astype(int)

    rows = table(1000)
    outcome = check(labeller(-1), rows, "y", baseline=labeller(1), rule="better", output="labels")
    accuracy = outcome.side_by_side.figures["accuracy"]
    assert accuracy.first == pytest.approx((labeller(-1)(rows) == rows["y"]).mean())
    assert (outcome.verdict, "Keep the baseline" in flat(outcome)) == ("fail", True)


def test_a_comparison_sets_its_two_lowest_scores_side_by_side():
    rows = ROWS.assign(flat=expit(ROWS["d"])).rename(columns={"new": "<b>{new}"})
    outcome = compare(None, rows, "y", prediction_columns=["flat", "old", "<b>{new}"])
    assert outcome.side_by_side.names == ("<b>{new}", "old")
    assert_figures(
        outcome.side_by_side, *(by_scikit_learn(ROWS["y"], ROWS[name]) for name in ("new", "old"))
    )
    page = outcome._repr_html_()
    assert ("<b>{new}" in page, "&lt;b&gt;{new}" in page) == (False, True)
    assert json.loads(json.dumps(outcome.to_dict(), allow_nan=False)) == outcome.to_dict()


def test_models_of_one_name_are_told_apart():
    outcome = compare([scaled(3), scaled(1)], table(), "y", report=False)
    assert outcome.side_by_side.names == ("model 1", "model 2")
    assert outcome.side_by_side.figures["brier"].first == outcome.table["brier"][1]
