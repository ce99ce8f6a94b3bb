import os
import re
import shutil

import mlflow
import numpy as np
import pandas as pd
import pytest

from benchmarks import scenarios
from mlflow_gof import compare, gof_test, monitor
from mlflow_gof.stats.formatting import percent

from ..helpers import evaluate

COLUMN, LEVEL, CLASS = "<script>alert(1)</script>", "$x^$ 東京\x1b[2J", "=cmd<b>"


def awkward_table(n=1500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {COLUMN: rng.choice([LEVEL, "a", "b"], n), "id": [f"secret{k}" for k in range(n)]}
    )
    p = rng.uniform(0.1, 0.3, n)
    y = np.where(rng.random(n) < p + 0.4 * (X[COLUMN] == LEVEL), CLASS, "stay")
    return X.assign(y=y, p=p)


def test_the_page_is_self_contained_and_keeps_text_as_text(store):
    artifacts = evaluate(
        None, awkward_table(), "p", pos_label=CLASS, include=COLUMN, report=True
    ).artifacts
    page = artifacts["gof_report"].content
    assert "&lt;script&gt;alert(1)&lt;/script&gt; = $x^$ &#26481;&#20140;" in page
    assert not re.search("<script|cmd<b>|secret|https?:", page)
    assert len(re.findall('src="data:image/', page)) == page.count("src=") == 5
    assert artifacts["gof_findings"].content["label"][0] == f"'{CLASS}"


def test_a_result_prints_and_renders():
    data = awkward_table()
    result = gof_test(data[[COLUMN]], data["y"], data["p"], pos_label=CLASS)
    assert str(result).startswith("FAIL. The probabilities are wrong")
    assert "東京\\x1b[2J" in str(result)
    assert f"{result.delta_min:.4f}" in result._repr_html_()
    assert result.misfit_features == [COLUMN]


def test_no_misfit_found_is_not_called_a_fit():
    text = str(gof_test(None, np.arange(100) % 2, np.full(100, 0.5)))
    assert "no sign" in text
    assert "a material one could go unseen" in " ".join(text.split())


def test_report_off_changes_no_number(store):
    on, off = (
        evaluate(None, awkward_table(300), "p", pos_label=CLASS, report=r) for r in (True, False)
    )
    assert on.metrics == off.metrics
    assert set(off.artifacts) == {"gof_result", "gof_roc_curve", "gof_decision_curve"}


@pytest.mark.slow
def test_a_thousand_classes_with_long_names():
    sample = scenarios.temperature(2, 1000, 3)(300, np.random.default_rng(0))
    names = np.array([f"{'很长的名字' * 40}{k}" for k in range(1000)])
    result = gof_test(None, names[sample.y], sample.proba, names, n_folds=2)
    assert result.findings[0].condition == "overconfident"
    assert len(re.sub('src="[^"]*"', "", result._repr_html_())) < 15_000


def test_a_comparison_escapes_its_models_names(store):
    def model(X):
        return X["p"]

    model.__qualname__ = f"{COLUMN}$x^$"
    outcome = compare([model, "runs:/<i>/m"], awkward_table(100), "y", pos_label=CLASS)
    page = mlflow.artifacts.load_text(f"runs:/{outcome.run_id}/gof_report.html")
    assert "&lt;/script&gt;$x^$" in page
    assert not re.search("<script|<i>", page)


@pytest.mark.parametrize(
    ("share", "text"),
    [(0.123, "12%"), (0.00042, "0.042%"), (0.9996, "99.96%"), (1, "100%"), (0, "0%")],
)
def test_percent(share, text):
    assert percent(share) == text


@pytest.fixture
def browser(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    for flag in [*flags.split(), f"user-data-dir={tmp_path}/profile", "window-size=1500,1100"]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.implicitly_wait(60)
        yield chrome


@pytest.mark.slow
def test_the_run_in_mlflows_own_pages(server, browser):
    evaluate(None, awkward_table(), "p", pos_label=CLASS, include=COLUMN, report=True)
    run = mlflow.last_active_run().info
    address = f"{server.url}/#/experiments/{run.experiment_id}/runs/{run.run_id}"
    browser.get(address)
    assert browser.find_element("xpath", "//*[text()='gof_delta_min']").is_displayed()
    browser.get(f"{address}/artifacts/gof_report.html")
    browser.switch_to.frame(browser.find_element("css selector", "iframe[src^='blob:']"))
    assert "probabilities are wrong" in browser.find_element("tag name", "h1").text
    assert browser.find_element("tag name", "li").text.startswith(f"{COLUMN} = $x^$ 東京")
    widths = [
        image.get_property("naturalWidth") for image in browser.find_elements("tag name", "img")
    ]
    assert len(widths) == 5
    assert all(widths)
    pane = browser.find_element("tag name", "html")
    assert pane.get_property("scrollWidth") == pane.get_property("clientWidth")


@pytest.mark.slow
def test_a_series_page_in_mlflows_own_pages(server, browser):
    data = awkward_table(3000)
    for rows in (data[:1500], data[1500:]):
        status = monitor(
            None,
            rows,
            "y",
            predictions="p",
            pos_label=CLASS,
            series="s",
            include=COLUMN,
            delta=0.02,
            time=False,
        )
    experiment = mlflow.get_run(status.run_id).info.experiment_id
    run = f"{server.url}/#/experiments/{experiment}/runs/{status.run_id}"
    browser.get(f"{run}/artifacts/gof_report.html")
    browser.switch_to.frame(browser.find_element("css selector", "iframe[src^='blob:']"))
    assert browser.find_element("tag name", "h1").text.startswith("ALARM.")
    assert browser.find_element("tag name", "li").text.startswith(f"{COLUMN} = $x^$ 東京")
    images = browser.find_elements("tag name", "img")
    assert [image.get_property("naturalWidth") > 0 for image in images] == [True] * 4
