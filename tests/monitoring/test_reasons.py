"""What a monitor says of a batch's own test, of changed columns, and of a tolerance in odds."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mlflow_gof import GofError, check
from mlflow_gof.report.conclusion import is_shown_wrong

from ..helpers import monitor_as_in_0_5 as monitor


def rows(n_rows, seed, scale=1, shift=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n_rows)
    return pd.DataFrame({"p": expit(scale * z + shift), "y": (rng.random(n_rows) < expit(z)) * 1})


def add(batch, **options):
    options = {"predictions": "p", "series": "s", "report": False, **options}
    return monitor(None, batch, "y", **options)


@pytest.mark.slow
def test_an_alarm_names_the_changed_column_and_stores_no_value(store):
    add(rows(800, 0, scale=4).assign(model_version="secret-1"))
    batch = rows(200, 1).assign(model_version="secret-2")
    for status in (add(batch), add(batch)):
        assert status.alarm
        assert "With new levels: `model_version`" in status.reason
    assert "It has fallen since" in add(rows(8000, 2)).reason
    assert "secret" not in json.dumps(store.get_run(status.run_id).data.tags)


def test_no_alarm_does_not_hide_that_the_batch_is_wrong(store):
    status = add(rows(400, 0, shift=-0.6), delta=0.07)
    assert (status.alarm, is_shown_wrong(status.result)) == (False, True)
    assert "own test finds the probabilities wrong" in status.reason
    assert "own test" not in add(rows(400, 0), series="right").reason


def test_odds_factor_fixes_delta_on_the_first_batch_whatever_its_labels(store):
    batch = rows(200, 0)
    first = add(batch, odds_factor=1.5)
    other_labels = batch.assign(y=rows(200, 0, 1)["y"].where(batch.index > 30, 1))
    assert check(None, other_labels, "y", predictions="p", odds_factor=1.5).delta == first.delta
    for seed, options in enumerate([{"odds_factor": 1.5}, {}], 1):
        later = add(rows(200, seed, shift=-0.3), **options)
        assert (later.delta, later.n_batches) == (first.delta, seed + 1)
        assert "off by 50%" in later.reason
    for change in ({"odds_factor": 2}, {"delta": 0.01}):
        with pytest.raises(GofError, match=r"began with odds_factor=1\.5"):
            add(rows(200, 5), **change)


def test_odds_factor_is_refused_by_a_series_that_began_without(store):
    add(rows(100, 0))
    with pytest.raises(GofError, match=r"began with no delta of yours.*Leave odds_factor out"):
        add(rows(100, 1), odds_factor=1.5)
