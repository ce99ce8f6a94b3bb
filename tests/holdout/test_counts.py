"""Tables of events and cases."""

import numpy as np
import pandas as pd
import pytest

from mlflow_gof import GofError, GofWarning, check, compare, gof_test, monitor
from mlflow_gof.holdout import counts

from ..helpers import cli, evaluate


def grades(factor, cases=400, n_grades=12, seed=0):
    p = np.geomspace(0.01, 0.3, n_grades)
    events = np.random.default_rng(seed).binomial(cases, factor * p)
    return pd.DataFrame({"grade": np.arange(n_grades), "p": p, "y": events, "n": cases})


def expanded(cells):
    rows = cells.loc[cells.index.repeat(cells["n"])]
    return rows.assign(y=(rows.groupby(level=0).cumcount() < rows["y"]) * 1).drop(columns="n")


@pytest.mark.parametrize("factor", [1, 1.3])
def test_it_equals_the_test_on_the_expanded_rows(factor):
    cells = grades(factor)
    rows = expanded(cells)
    result = gof_test(cells[["grade", "n"]], cells["y"], cells["p"], trials="n")
    expected = gof_test(rows[["grade"]], rows["y"], rows["p"], time=False)
    assert (result.metrics, result.findings) == (expected.metrics, expected.findings)
    assert result.exact_p_value is not None


def test_every_job_takes_counts_and_a_model_meets_each_row_once(store):
    cells, sizes = grades(2), []

    def model(X):
        sizes.append(len(X))
        return pd.DataFrame({"bad": X["p"], "good": 1 - X["p"]})

    options = {"trials": "n", "report": False}
    assert check(model, cells, "y", pos_label="bad", **options).verdict == "fail"
    assert max(sizes) == 12
    with pytest.warns(GofWarning, match="far better in another order"):
        assert check(model, cells, "y", classes=["bad", "good"], **options).verdict == "fail"
    both = cells.assign(q=2 * cells["p"])
    assert compare(None, both, "y", prediction_columns=["p", "q"], **options).best == "q"
    assert evaluate(None, cells, "p", trials="n").metrics["gof_n_rows"] == 4800
    counted = monitor(
        None, cells, "y", predictions="p", series="a", delta=0.002, time=False, **options
    )
    plain = monitor(
        None, expanded(cells), "y", predictions="p", series="b", delta=0.002, time=False
    )
    assert (counted.alarm, counted.log10_evidence) == (True, plain.log10_evidence)
    cells.to_csv("cells.csv", index=False)
    flags = "--data cells.csv --targets y --predictions p --trials n --no-report"
    assert cli("check", *flags.split()).exit_code == 1


@pytest.mark.parametrize(("scale", "kept"), [(1, "a random"), (1e-4, "of the events")])
@pytest.mark.parametrize("factor", [1, 2])
def test_a_billion_cases_are_thinned_and_rare_events_spared(monkeypatch, scale, kept, factor):
    monkeypatch.setattr(counts, "MOST_CASES", 30_000)
    cells = grades(factor * scale, cases=10**8)
    with pytest.warns(GofWarning, match=f"1,200,000,000 cases were thinned.*{kept}"):
        result = gof_test(None, cells["y"], scale * cells["p"], trials=cells["n"], report=False)
    assert result.n_rows < 32_000
    assert (result.delta_min > result.tolerance.default) == (factor == 2)


@pytest.mark.parametrize(("events", "cases"), [(0.3, 10), (11, 10), (1, np.nan), ("many", 10)])
def test_what_is_no_count_is_refused(events, cases):
    with pytest.raises(GofError, match=r"do not count events among trials\. The first is row 1"):
        gof_test(None, [1, events], [0.1, 0.2], trials=[100, cases])


def test_weights_that_look_like_counts_name_trials():
    cells = grades(2)
    y, weights = np.repeat([1, 0], 12), np.r_[cells["y"], 400 - cells["y"]]
    with pytest.warns(GofWarning, match="look like counts.*as trials"):
        gof_test(None, y, np.tile(cells["p"], 2), sample_weights=weights, report=False)
    with pytest.raises(GofError, match=r"Too few rows.*as trials"):
        gof_test(None, y[::2], np.tile(cells["p"], 2)[::2], sample_weights=weights[::2])


@pytest.mark.parametrize("cases", [0, 2])
def test_counts_with_next_to_no_cases_are_too_few(cases):
    with pytest.raises(GofError, match=f"Too few cases: got {5 * cases}"):
        gof_test(np.arange(5.0)[:, None], np.zeros(5), np.full(5, 0.5), trials=np.full(5, cases))
