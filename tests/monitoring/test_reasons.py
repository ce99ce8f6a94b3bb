"""What a monitor says of a batch's own test, of changed columns, and of a tolerance in odds."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mlflow_gof import GofError, check, monitor
from mlflow_gof.monitoring.constant_columns import changes_to_report, columns_after
from mlflow_gof.report.standing import is_shown_wrong


def rows(n_rows, seed, scale=1, shift=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n_rows)
    return pd.DataFrame({"p": expit(scale * z + shift), "y": (rng.random(n_rows) < expit(z)) * 1})


def add(batch, **options):
    options = {"predictions": "p", "series": "s", "report": False, **options}
    return monitor(None, batch, "y", **options)


def reported(values, name="x", alarm_from=np.inf):
    """The batch of the change that is reported after each batch, or 0."""
    columns, path = {}, []
    for number, value in enumerate(values, 1):
        batch = pd.DataFrame({name: pd.Series(value if isinstance(value, list) else [value] * 40)})
        columns = columns_after(columns, batch, number, number > alarm_from)
        path.append(changes_to_report(columns, number, number >= alarm_from).get(name, 0))
    return path


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("x", "aabbb", [0, 0, 3, 3, 0]),
        ("x", "abb", [0, 0, 2]),
        ("modelVersion", "abb", [0, 2, 2]),
        ("x", ["a", "a", ["a", "b"] * 20, "b", "b"], [0, 0, 3, 3, 0]),
        ("x", [1, 1, 1.0], [0] * 3),
        ("x", range(5), [0] * 5),
        ("x", ["2025-03-01"] * 3 + ["2025-03-02"], [0] * 4),
        ("month", [1, 1, 1, 2], [0] * 4),
        ("x", [0, 0, [0] * 39 + [1], 0], [0] * 4),
        ("x", [[1, 2], [1, 2], [3, 4]], [0] * 3),
    ],
)
def test_which_changes_are_reported(name, values, expected):
    assert reported(values, name) == expected


@pytest.mark.parametrize(("alarm_from", "expected"), [(1, 3), (18, 3), (19, 0)])
def test_a_change_is_reported_for_good_only_if_it_bears_on_the_alarm(alarm_from, expected):
    assert reported("aa" + "b" * 28, alarm_from=alarm_from)[-1] == expected


@pytest.mark.slow
def test_an_alarm_names_the_changed_column_and_stores_no_value(store):
    add(rows(800, 0, scale=4).assign(model_version="secret-1"))
    batch = rows(200, 1).assign(model_version="secret-2")
    for status in (add(batch), add(batch)):
        assert status.alarm
        assert "`model_version` had been constant and changed at batch 2" in status.reason
        assert status.reason.index("new series") < status.reason.index("retrain")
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
    with pytest.raises(GofError, match=r"began with a scaled delta.*Leave odds_factor out"):
        add(rows(100, 1), odds_factor=1.5)
