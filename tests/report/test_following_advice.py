"""Whoever does what an advice or an error says ends up in a better place."""

import re
from unittest import mock

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lightgbm import LGBMClassifier
from scipy.special import expit, logit
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, log_loss

from mlflow_gof import GofError, check, compare, gof_test, repair

from ..helpers import COLUMNS, log_function, log_model, scaled, table

QUICK = {"report": False, "n_folds": 2}
# From the true logits and a generator, to the scores that were logged.
FAULTS = {
    "bold": lambda z, rng: expit(2.5 * z),
    "very timid": lambda z, rng: expit(z / 40),
    "shifted": lambda z, rng: expit(z + 1),
    "folded": lambda z, rng: expit(np.sign(z) * z**2),
    "a fallback of 0": lambda z, rng: np.where(rng.random(len(z)) < 0.15, 0, expit(z)),
    "a fallback of 0.5": lambda z, rng: np.where(rng.random(len(z)) < 0.5, 0.5, expit(z)),
    "bold, with a fallback": lambda z, rng: np.where(rng.random(len(z)) < 0.2, 1, expit(2 * z)),
}


def log_of(fault, seed, n=4000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = (rng.random(n) < expit(1.3 * x - 1)) * 1
    return pd.DataFrame({"x": x, "y": y, "p": FAULTS[fault](1.3 * x - 1, rng)})


def as_advised(advice, rows, scores):
    """Apply the advice's own words to new scores."""
    if "IsotonicRegression" in advice:
        curve = IsotonicRegression(y_min=0.001, y_max=0.999, out_of_bounds="clip")
        return curve.fit(rows["p"], rows["y"]).predict(scores)
    after = scores
    if least := re.search(r"between (\S+) and", advice):
        after = scores.clip(float(least[1]), 1 - float(least[1]))
    if line := re.search(r"expit\((\S+) ([+-]) (\S+) \* logit", advice):
        after = expit(float(line[1]) + float(line[2] + line[3]) * logit(after))
    if fallback := re.search(r"exactly (\S+) by (\S+),", advice):
        after = np.where(scores == float(fallback[1]), float(fallback[2]), after)
    return after


@settings(max_examples=20, suppress_health_check=list(HealthCheck))
@given(fault=st.sampled_from(list(FAULTS)), seed=st.integers(0, 999), has_features=st.booleans())
def test_an_advised_recalibration_lowers_the_loss_on_new_rows(fault, seed, has_features):
    rows, new = log_of(fault, seed), log_of(fault, seed + 1000, 30_000)
    result = gof_test(rows[["x"] * has_features], rows["y"], rows["p"], **QUICK)
    assert "ecalibrate it" in result.advice
    assert has_features or "features" not in result.advice
    after = as_advised(result.advice, rows, new["p"].to_numpy())
    for loss in (log_loss, brier_score_loss):
        assert loss(new["y"], after) < loss(new["y"], new["p"])


def test_a_stepped_curve_is_not_credited_to_the_features():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1.5, 1.5, 8000)
    y = rng.random(8000) < expit(2 * (np.floor(z / 0.75) + 0.5))
    gains = gof_test(pd.DataFrame({"z": z}), y, expit(2.4 * z), report=False).gains
    assert not gains.are_mostly_from_features


def test_a_finding_names_no_single_value_of_a_measurement():
    rng = np.random.default_rng(0)
    dose = rng.integers(30, size=6000) / 4
    y = rng.random(6000) < np.where(dose == 3.25, 0.95, 0.3)
    findings = gof_test(pd.DataFrame({"dose": dose}), y, np.full(6000, 0.3)).findings
    assert not any("dose =" in finding.rule for finding in findings)


@pytest.mark.usefixtures("store")
class TestWithAStore:
    def test_the_advised_repairs_lower_the_loss_on_new_rows(self):
        train, rows, new = (table(3000, seed=seed) for seed in range(3))
        uri = log_function(scaled(0.03))
        assert "features=[])`" in check(uri, rows, "y", **QUICK).result.advice
        advice = check(uri, rows, "y", training_data=train, **QUICK).result.advice
        assert "training_data=..., registered_model_name=...)`" in advice
        best = log_loss(new["y"], scaled(1)(new))
        for options in ({"features": []}, {"training_data": train, "registered_model_name": "m"}):
            repaired = mlflow.pyfunc.load_model(repair(uri, rows, "y", **options).model_uri)
            assert log_loss(new["y"], repaired.predict(new[COLUMNS]).to_numpy()) < 1.04 * best

    def right(self, n=5000):
        rows = table(n)
        return pd.DataFrame({"y": rows["y"], "p": scaled(1)(rows)})

    @pytest.mark.parametrize("code", [-1, 99, -999])
    def test_a_code_for_a_missing_score(self, code):
        rows = self.right()
        rows.loc[::12, "p"] = code
        with pytest.raises(GofError, match=f"If {code}.0 stands for a missing score, pass only"):
            check(None, rows, "y", predictions="p", **QUICK)
        assert check(None, rows[rows["p"] != code], "y", predictions="p", **QUICK).verdict == "pass"

    def test_voided_outcomes(self):
        rows = self.right().assign(y=lambda t: np.array(["NO", "YES"])[t["y"]])
        rows.loc[::25, "y"] = "VOID"
        with pytest.raises(GofError, match="Leave out a label that is no outcome"):
            check(None, rows, "y", predictions="p", **QUICK)
        advised = {"label_list": ["NO", "YES"], "drop_bad_labels": True}
        with pytest.warns(match="200 rows with a missing or unknown label"):
            assert check(None, rows, "y", predictions="p", **advised, **QUICK).verdict == "pass"

    @pytest.mark.parametrize(
        ("name", "labels", "k"),
        [
            ("cal_p0", [0, 1], 0),
            ("y_0_PREDICTION", [0, 1], 0),
            ("y_0", [0, 1], 1),
            ("model_0_pred", [0, 1], 1),
            ("y_gone_PREDICTION", ["gone", "here"], 0),
        ],
    )
    def test_a_class_within_a_columns_name(self, name, labels, k):
        rows = self.right()
        rows = pd.DataFrame({"y": np.array(labels)[rows["y"]], name: abs(1 - k - rows["p"])})
        assert check(None, rows, "y", predictions=name, **QUICK).verdict == "pass"

    def test_part_of_a_columns_name_does_not_become_a_class(self):
        rng, names = np.random.default_rng(0), ["p_home", "p_draw", "p_away_win"]
        proba = rng.dirichlet([3, 2, 2], 600)
        y = np.array(["home", "draw", "away"])[rng.multinomial(1, proba).argmax(axis=1)]
        rows = pd.DataFrame(proba, columns=names).assign(y=y)
        result = check(None, rows, "y", probability_columns=names, **QUICK).result
        assert result.classes == ["home", "draw", "away"]

    def test_split_traffic_is_not_told_to_gather_rows(self):
        rows = self.right(400)
        rows = rows.assign(p=rows["p"][::2], q=rows["p"][1::2])
        with pytest.raises(GofError, match="No row has a score from every model"):
            check(None, rows, "y", predictions="p", baseline="q")

    @pytest.mark.parametrize(
        ("error", "blames_packages"),
        [(mlflow.MlflowException("503"), False), (OSError("reset"), False), (ImportError(), True)],
    )
    def test_packages_are_blamed_only_if_they_may_be_the_cause(self, error, blames_packages):
        uri = log_function(scaled(1))
        failing = mock.patch("mlflow.pyfunc.load_model", side_effect=error)
        with failing, pytest.raises(GofError) as caught:
            check(uri, table(), "y")
        assert ("env_manager" in str(caught.value)) == blames_packages

    def test_a_one_against_all_classifier_is_read_as_its_booster_is(self):
        rows = table(600, n_classes=3)
        model = LGBMClassifier(objective="ova", n_estimators=9, verbose=-1)
        model.fit(rows[COLUMNS], rows["y"])
        uris = [log_model(mlflow.sklearn, model), log_model(mlflow.lightgbm, model.booster_)]
        first, second = compare(uris, table(300, 3, seed=1), "y", **QUICK).table["brier"]
        assert first == pytest.approx(second)

    def test_a_comparison_sets_the_winner_beside_the_champion(self, store):
        for strength in (1e-5, 1e-3, 1):
            model = LogisticRegression(C=strength).fit(table(2000)[COLUMNS], table(2000)["y"])
            log_model(mlflow.sklearn, model, registered_model_name="m")
        store.set_registered_model_alias("m", "champion", "1")
        outcome = compare("m", table(1000, seed=1), "y", **QUICK)
        assert list(outcome.side_by_side.names) == ["m v3", "m v1"]
        assert store.get_run(outcome.run_id).info.run_name.startswith("m v3 is best: ")

    def test_a_comparison_says_when_every_model_is_worse_than_the_base_rate(self):
        rng = np.random.default_rng(0)
        rows = pd.DataFrame(rng.random((500, 2)), columns=["a", "b"]).assign(
            y=rng.random(500) < 0.5
        )
        outcome = compare(None, rows, "y", prediction_columns=["a", "b"], **QUICK)
        assert "No model does better than the base rate" in " ".join(str(outcome).split())
