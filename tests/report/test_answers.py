"""The text agrees with itself and with the figures, and its advice can be followed."""

import html
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit
from sklearn.metrics import log_loss

from benchmarks import scenarios
from mlflow_gof import check, gof_test
from mlflow_gof.core.verdict import Misfit
from mlflow_gof.report.answer import answer_of
from mlflow_gof.report.reasons import fit_reason

from ..helpers import log_function, scaled, table

NUMBER = r"(\d+(?:\.\d+)?)"


@cache
def base_result(kind):
    scenario, n_rows = {
        "small": (scenarios.correct(3), 300),
        "just short of a pass": (scenarios.correct(3), 2200),
        "large": (scenarios.correct(3), 9000),
        "rare": (scenarios.correct(3, shift=-4.5), 1500),
        "classes": (scenarios.correct(3, 4), 1000),
    }[kind]
    sample = scenario(n_rows, np.random.default_rng(0))
    return gof_test(sample.X, sample.y, sample.proba, report=False)


def generated_result(draw):
    """A real result, with any estimate, standard error and exact p-value in place of its own."""
    base = base_result(
        draw(st.sampled_from(["small", "just short of a pass", "large", "rare", "classes"]))
    )
    delta = base.judged_at.delta
    error = draw(st.floats(0.3, 1.5)) * np.sqrt(delta / 0.02 / 6 / base.n_rows)
    anchor = draw(st.sampled_from([0, 1.645 * error, delta - 1.645 * error, delta + 1.645 * error]))
    estimate = anchor + draw(st.floats(-1, 1)) * error * draw(st.sampled_from([0.01, 1, 3]))
    delta_min = max(0.0, estimate - stats.norm.isf(0.05) * error)
    return replace(
        base,
        statistic=0.5 + estimate,
        standard_error=error,
        measured_error=None,
        delta_min=delta_min,
        reject=delta_min > 0,
        p_value=stats.norm.sf(estimate / error),
        error_min=1.3 * delta_min,
        exact_p_value=draw(st.sampled_from([None, 0.001, 0.04, 0.06, 0.6])),
        evidence=replace(base.evidence, overall=Misfit(estimate, error, np.inf, delta)),
    )


def texts_of(result):
    page = re.sub(r"(?s)<(style|details|svg).*?</\1>|<[^>]+>", " ", result._repr_html_())
    return [
        " ".join(text.split())
        for text in (str(result), str(fit_reason(result)), html.unescape(page))
    ]


@settings(max_examples=150)
@given(st.data())
def test_no_text_contradicts_itself_or_the_figures(data):
    result = generated_result(data.draw)
    headline, verdict = answer_of(result).headline, result.verdict
    is_rejected = (result.exact_p_value or result.p_value) <= 0.05
    assert len(headline.split()) <= 12
    for text in texts_of(result):
        assert headline in text
        if re.search("no sign|No error was found", text):
            assert (result.delta_min, is_rejected) == (0, False)
        if re.search("not exactly right|It is wrong|off by at least", text):
            assert is_rejected or verdict == "fail"
        if result.delta_min > 0 and is_rejected:
            assert "no case for a change" not in text
        assert ("should settle it" in text or "would settle" in text or "to settle" in text) == (
            verdict == "inconclusive"
        )
        assert text.count('"the probabilities are exactly right"') <= 1

        tolerance = float(re.search(f"tolerance of {NUMBER}", text)[1])
        if found := re.search(f"cannot tell .*? range {NUMBER} to {NUMBER}", text):
            assert float(found[1]) <= tolerance <= float(found[2])
        if found := re.search(
            f"misfit found(?: is|,) {NUMBER} to {NUMBER}, (?:clearly|is) un", text
        ):
            assert float(found[2]) < tolerance
            assert verdict == "pass" or "a pass needs at least" in text
        if found := re.search(f"misfit is at least {NUMBER}", text):
            assert (float(found[1]) > tolerance, verdict) == (True, "fail")
        if "unlikely to settle" in text:
            assert 3.3 * result.standard_error < 0.8 * tolerance


def test_the_error_that_would_have_shown_does_show():
    rng = np.random.default_rng(0)
    right = scenarios.correct(3)(300, rng)
    said = " ".join(str(gof_test(right.X, right.y, right.proba, report=False)).split())
    factor = 1 + float(re.search(rf"shown an error like odds\s.*?{NUMBER}%", said, re.S)[1]) / 100
    wrong = scenarios.misfit(lambda X: np.log(factor) + 0 * X[:, 0], 3)
    samples = (wrong(300, rng) for _ in range(15))
    assert sum(gof_test(s.X, s.y, s.proba, report=False).is_wrong_at_all for s in samples) >= 12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scores fit these rows")  # one fresh table in 500
def test_the_rows_needed_mostly_settle_the_verdict():
    """On a correct model, and on models with misfits of about 0.035 and 0.045."""
    settled = []
    for scenario in (scenarios.correct(5), scenarios.temperature(1.45), scenarios.missing_feature):
        for seed in range(20):
            rng = np.random.default_rng(seed)
            first = scenario(700, rng)
            needed = gof_test(first.X, first.y, first.proba, report=False).decision.rows_needed
            if needed is not None:
                more = scenario(needed, rng)
                result = gof_test(more.X, more.y, more.proba, report=False)
                settled.append(result.verdict != "inconclusive")
    assert len(settled) > 30
    assert np.mean(settled) > 0.7


@pytest.mark.parametrize("event", ["yes", "no"])
def test_the_formula_for_a_table_of_scores_saves_what_it_says(event):
    rng = np.random.default_rng(0)
    logits = rng.normal(-0.5, 1, 40_000)
    p, is_yes = expit(2.5 * logits + 0.5), rng.random(40_000) < expit(logits)
    labels = np.where(is_yes, "yes", "no")
    frame = pd.DataFrame({"no": 1 - p, "yes": p})[:4000]
    advice = gof_test(None, labels[:4000], frame, pos_label=event).advice
    assert "repair(" not in advice
    name, formula, saving = re.search(
        f"of (\\w+) by `(.+?)`. That would save {NUMBER}", advice
    ).groups()
    stated = p if name == "yes" else 1 - p
    new = eval(formula, {"expit": expit, "logit": logit, "p": stated})
    saved = log_loss(labels == name, stated) - log_loss(labels == name, new)
    assert (name, saved) == (event, pytest.approx(float(saving), rel=0.2))


def test_the_formula_for_several_classes_finds_the_temperature():
    sample = scenarios.temperature(2, 3)(3000, np.random.default_rng(0))
    advice = gof_test(sample.X, sample.y, sample.proba, report=False).advice
    assert float(re.search(f"to the power {NUMBER}", advice)[1]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.usefixtures("store")
def test_only_a_model_that_repair_accepts_is_sent_to_it():
    rows, model = table(1500), scaled(2.5)
    assert "repair(" not in check(model, rows, "y", report=False).result.advice
    assert "repair(model" in check(log_function(model), rows, "y", report=False).result.advice


@pytest.mark.parametrize("certain", [0.0, 1e-9])
def test_a_few_missed_certainties_leave_the_advice_to_recalibrate(certain):
    rng = np.random.default_rng(1)
    p = rng.integers(11, size=500) / 10
    y = (rng.random(500) < p / (p + 3 * (1 - p))).astype(int)
    y[np.flatnonzero(p == 0)[:2]], y[np.flatnonzero(p == 1)[:2]] = 1, 0
    advice = gof_test(None, y, p.clip(certain, 1 - certain)).advice
    assert ("Recalibrate it" in advice, "Retrain" in advice) == (True, False)


def test_the_overall_rate_is_that_of_all_rows_and_is_a_yardstick_for_the_brier_score():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = (rng.random(2000) < expit(x - 3)).astype(int)
    result = gof_test(None, y, expit(x))
    (finding,) = (finding for finding in result.findings if finding.kind == "class")
    assert (finding.observed, finding.predicted) == pytest.approx((y.mean(), expit(x).mean()))
    assert f"Brier score of {y.var():.4g}, against" in " ".join(str(result).split())
    assert "base rate" not in str(gof_test(None, y, expit(x - 3)))
