"""What a result's page shows, in what order, and that its picture agrees with its text."""

import re
from base64 import b64decode
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mlflow_gof import gof_test
from mlflow_gof.holdout.violations import DEPENDENT_ROWS, Violation
from mlflow_gof.report.charts import BLUE, INK
from mlflow_gof.report.facts import Subject
from mlflow_gof.report.pages import result_html


def result_with_shifted_logits(shift, n_rows, **options):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=n_rows), "part": rng.choice(["a", "b"], n_rows)})
    y = (rng.random(n_rows) < expit(X["x"] + shift)).astype(int)
    return gof_test(X, y, expit(X["x"]), n_folds=2, **options)


@pytest.fixture(scope="module")
def failed():
    return result_with_shifted_logits(1, 1500, segments="part")


def charts_on(page):
    found = re.findall(r'base64,([^"]+)" alt="Chart: ([^"]*)"', page)
    return {title: ElementTree.fromstring(b64decode(svg)) for svg, title in found}


def across(shape):
    return [float(point.split(",")[0]) for point in shape.get("points").split()]


def bar_and_tolerance(svg):
    """The last of each colour, since the legend comes first."""
    bar = across(svg.findall(f"{{*}}polygon[@fill='{BLUE}']")[-1])
    return min(bar), max(bar), across(svg.findall(f"{{*}}polyline[@stroke='{INK}']")[-1])[0]


def test_the_parts_come_in_order_and_only_the_appendix_is_folded(failed):
    page = result_html(replace(failed, warnings=["Look at the labels."]))
    parts = ["<h1>", "Recalibrate it", "<dt>Rows", "<dt>Events", 'alt="Chart: Misfit"', "at least"]
    parts += ["Brier score", "Reliability for", "Where is it wrong?", "What does that cost?"]
    parts += ["Look at the labels.", "<details>", "cross-fit", "ROC curve", "n_folds", "</details>"]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert page.partition("<details>")[0].count("p-value") == 1


@pytest.mark.parametrize(
    ("shift", "n_rows", "verdict"), [(1, 1500, "fail"), (0, 3000, "pass"), (0, 100, "inconclusive")]
)
def test_the_bar_lies_on_the_side_that_the_verdict_names(shift, n_rows, verdict):
    result = result_with_shifted_logits(shift, n_rows, odds_factor=1.5, report=False)
    svg = charts_on(result_html(result))["Misfit"]
    low, high, tolerance = bar_and_tolerance(svg)
    side = "fail" if low > tolerance else "pass" if high < tolerance else "inconclusive"
    assert side == result.verdict == verdict
    (odds_tick,) = (text for text in svg.findall("{*}text") if text.text == "50%")
    assert float(odds_tick.get("x")) == pytest.approx(tolerance, abs=0.2)


def test_a_withheld_verdict_is_not_drawn(failed):
    violation = Violation(DEPENDENT_ROWS, "The rows are copies.", "Pass groups.")
    page = result_html(replace(failed, violations=(violation,)))
    assert "The rows are copies." in page
    assert "Where is it wrong?" not in page
    assert len([title for title in charts_on(result_html(failed)) if "Misfit" in title]) == 2
    assert not [title for title in charts_on(page) if "Misfit" in title]


@pytest.mark.parametrize(
    ("given", "model", "version"),
    [
        ("models:/churn/12", "churn", "12"),
        ("models:/churn/3 (models:/churn@live)", "churn", "3 (models:/churn@live)"),
        ("runs:/abc/1", "runs:/abc/1", None),
    ],
)
def test_the_facts_name_the_version_and_give_the_time_in_utc(given, model, version):
    when = datetime(2026, 1, 1, 1, 30, tzinfo=timezone(timedelta(hours=2)))
    expected = {"Model": model, "Version": version, "Data": "may", "Tested": "2025-12-31 23:30 UTC"}
    assert Subject(given, "may", when).facts() == expected
