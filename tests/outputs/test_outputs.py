"""Predictions that carry their own labels, percentages, gaps, and the names of lone columns."""

import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from benchmarks import scenarios
from mlflow_gof import GofError, GofWarning, check, gof_test
from tests.helpers import SWAPPED_PAIR

from ..helpers import assert_same_numbers

NAMES = np.array(["ham", "spam", "virus"])
SAMPLES = {k: scenarios.correct(3, k)(200, np.random.default_rng(k)) for k in (2, 3)}


def clean(k):
    return gof_test(SAMPLES[k].X, SAMPLES[k].y, SAMPLES[k].proba)


def on(k, output, **options):
    return gof_test(SAMPLES[k].X, NAMES[SAMPLES[k].y], output, **options)


def ranked(proba, names=NAMES, top=None):
    order = np.argsort(-proba, axis=1)[:, :top]
    return names[order], np.take_along_axis(proba, order, axis=1)


def nested(labels, scores):
    rows = zip(labels.tolist(), scores.tolist(), strict=True)
    return [[{"label": a, "score": b} for a, b in zip(*row, strict=True)] for row in rows]


RANKED = {
    "nested records": nested,
    "nested pairs": lambda a, b: [[(e["label"], e["score"]) for e in row] for row in nested(a, b)],
    "records of lists": lambda a, b: [
        {"sequence": "text", "labels": list(x), "scores": list(y)}
        for x, y in zip(a, b, strict=True)
    ],
    "two matrices": lambda a, b: {"classes": a, "probabilities": b},
    "a line per label": lambda a, b: pd.DataFrame({"labels": a.ravel(), "scores": b.ravel()}),
    "without the last": lambda a, b: nested(a[:, :-1], b[:, :-1]),
}


@pytest.mark.parametrize("form", RANKED)
@pytest.mark.parametrize("k", [2, 3])
def test_ranked_labels_and_scores(form, k):
    assert_same_numbers(on(k, RANKED[form](*ranked(SAMPLES[k].proba))), clean(k))


def test_numbered_labels_and_ranks_in_columns():
    labels, scores = ranked(SAMPLES[3].proba, np.array(["LABEL_0", "LABEL_1", "LABEL_2"]))
    assert_same_numbers(on(3, nested(labels, scores), label_list=NAMES), clean(3))
    assert_same_numbers(gof_test(SAMPLES[3].X, SAMPLES[3].y, nested(labels, scores)), clean(3))
    wide = pd.DataFrame(scores).add_prefix("score_").join(pd.DataFrame(labels).add_prefix("label_"))
    assert_same_numbers(on(3, wide), clean(3))
    with pytest.raises(GofError, match="are not the holdout's"):
        on(3, nested(*ranked(SAMPLES[3].proba, np.array([*"abc"]))))


@pytest.mark.parametrize("threshold", [0.5, 0.8, 2])
@pytest.mark.parametrize("options", [{}, {"predictions": "score"}])
def test_the_score_of_the_predicted_label_is_told_from_a_classs_column(threshold, options):
    chances = SAMPLES[2].proba[:, 1] if threshold < 1 else SAMPLES[2].proba[:, 1] / 4
    is_spam, expected = chances > threshold, on(2, chances)
    for scores in (np.where(is_spam, chances, 1 - chances), chances):
        output = pd.DataFrame({"label": NAMES[is_spam.astype(int)], "score": scores})
        assert_same_numbers(on(2, output, **options), expected)


def test_a_scored_table_with_the_predicted_labels_score(store):
    labels, scores = (part[:, 0] for part in ranked(SAMPLES[2].proba))
    table = pd.DataFrame(SAMPLES[2].X).assign(y=NAMES[SAMPLES[2].y], prediction_score=scores)
    options = {"predictions": "prediction_score", "report": False}
    result = check(None, table.assign(prediction_label=labels), "y", **options).result
    assert result.statistic == pytest.approx(clean(2).statistic, abs=SWAPPED_PAIR)
    assert "each of the label beside it" in result.reading
    with pytest.warns(GofWarning, match="No score is under 0.5"):
        check(None, table, "y", **options)


def test_top_labels_are_tested_as_the_coarser_problem_that_they_state():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 6))
    proba, names = softmax(X, axis=1), np.array([*"abcdef"])
    y = names[(proba.cumsum(axis=1) < rng.random((600, 1))).sum(axis=1)]
    labels, scores = ranked(proba, names, top=2)
    with pytest.raises(GofError, match=r"top 2 of 6 labels.*output='top_label'"):
        gof_test(X, y, nested(labels, scores))
    result = gof_test(X, y, nested(labels, scores), output="top_label")
    places = np.where(labels[:, 0] == y, 0, np.where(labels[:, 1] == y, 1, 2))
    features = pd.DataFrame(X).assign(top=labels[:, 0])
    coarser = gof_test(features, places, np.c_[scores, 1 - scores.sum(axis=1)])
    assert_same_numbers(result, replace(coarser, scores={}))  # they would pass for the model's own
    assert "top labels alone" in str(result)


def test_percentages_and_rounding():
    assert_same_numbers(on(3, 100 * SAMPLES[3].proba), clean(3))
    chances = SAMPLES[2].proba[:, 1]
    assert_same_numbers(on(2, [f"{100 * p}%" for p in chances]), clean(2))
    with pytest.warns(GofWarning, match="read as percentages"):
        assert_same_numbers(on(2, 100 * chances), clean(2))
    assert_same_numbers(on(2, np.r_[1.00001, chances[1:]]), on(2, np.r_[1, chances[1:]]))
    with pytest.raises(GofError, match=r"above 1 in 1 of .*Correct those rows"):
        on(2, np.r_[45, chances[1:]])


@pytest.mark.parametrize("form", [list, lambda p: nested(*ranked(p))])
def test_rows_with_no_prediction_can_be_dropped(form):
    sample = SAMPLES[3]
    with_gaps = [None] * 5 + form(sample.proba[5:])
    with pytest.raises(GofError, match=r"in 5 of 200 rows.*drop_bad_labels"):
        on(3, with_gaps)
    with pytest.warns(GofWarning, match="5 rows"):
        result = on(3, with_gaps, drop_bad_labels=True)
    expected = gof_test(sample.X[5:], sample.y[5:], sample.proba[5:])
    assert (result.n_dropped, result.statistic) == (
        5,
        pytest.approx(expected.statistic, abs=SWAPPED_PAIR),
    )


def test_the_name_of_a_lone_column():
    sample = SAMPLES[2]
    y = np.array(["churned", "stayed"])[sample.y]
    first = pd.Series(sample.proba[:, 0], name="p_churn")
    assert_same_numbers(gof_test(sample.X, y, first), clean(2))
    with pytest.warns(GofWarning, match="named for none of the labels.*'stayed'"):
        gof_test(sample.X, y, pd.Series(sample.proba[:, 1], name="p_loyal"))


def test_a_label_in_two_normal_forms_is_one_label():
    sample = SAMPLES[2]
    y = [
        unicodedata.normalize(("NFC", "NFD")[row % 2], ("café", "thé")[k])
        for row, k in enumerate(sample.y)
    ]
    assert_same_numbers(gof_test(sample.X, y, sample.proba), clean(2))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %B %Y"])
def test_dates_in_any_spelling_are_dates(form):
    sample = SAMPLES[2]
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(sample.X[:, 0].argsort().argsort(), "D")
    results = [
        gof_test(pd.DataFrame({"day": column}), sample.y, np.full(200, 0.5))
        for column in (days, days.strftime(form))
    ]
    assert_same_numbers(*results)
    assert results[1].findings[0].condition.startswith(("day > 2025", "day <= 2025"))


def test_dates_whose_day_and_month_cannot_be_told_apart():
    days = [f"{1 + k % 12:02}/{1 + k % 7:02}/2025" for k in range(200)]
    with pytest.warns(GofWarning, match="do not show which part is the day"):
        gof_test(pd.DataFrame({"day": days}), SAMPLES[2].y, SAMPLES[2].proba)
