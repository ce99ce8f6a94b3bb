"""Each migration gives today's format, and leaves today's format as it is."""

import json
from dataclasses import asdict

import pytest

from mlflow_gof.compat import series as formats
from mlflow_gof.monitoring.learner import OnlineLearner
from mlflow_gof.monitoring.period_sums import PeriodSums
from mlflow_gof.monitoring.state import Batch, MonitorState
from mlflow_gof.monitoring.timing import SumsByTime
from mlflow_gof.tracking.series import FORMAT_VERSION, Series

SUMS = {"periods": [0.0, 1.0, 2.0], "sums": {"n": [5.0, 5.0, 5.0]}, "n_forgotten": 0}


def track_of(sums):
    return SumsByTime.of(PeriodSums.from_dict(sums)).to_dict()


def test_old_keys_are_renamed_but_a_users_names_are_not():
    periods = {"log_evidence": 0, "admits_rows": False, "n_periods": 3, "latest": 2, "onset": 0}
    stored = {
        "n_rows": 15,
        "log_e": [0.0],
        "course": SUMS,
        "judgement": {**periods, "swings": True},
        "label_counts": {"wealth": 9, "course": 6},
    }
    batch = Batch.from_dict(formats.current_batch(stored, "course"))
    assert batch.period_evidence.is_overdispersed
    assert batch.sums_by_time == {"course": SUMS}
    assert batch.label_counts == {"wealth": 9, "course": 6}
    assert formats.current_batch(asdict(batch), "day") == asdict(batch)


@pytest.mark.parametrize(("time_name", "median"), [("day", 1.0), ("", 2.0)])
def test_an_old_ledgers_sums_become_a_track(time_name, median):
    opening = asdict(MonitorState())
    opening["wealth"] = opening.pop("e_process")
    stored = {"number": 1, "opening": opening, "course": SUMS}
    header = formats.current_ledger(stored, time_name, track_of)
    track = SumsByTime.from_dict(header["tracks"][time_name])
    assert (track.sums.to_dict(), track.movement.median) == (SUMS, median)
    assert MonitorState.from_dict(header["opening"]) == MonitorState()
    assert formats.current_ledger(header, time_name, track_of) == header


@pytest.mark.parametrize(
    ("began", "is_fixed", "by_class"), [(1, True, False), (2, False, False), (3, False, True)]
)
def test_a_series_keeps_the_terms_of_the_format_in_which_it_began(began, is_fixed, by_class):
    old = formats.current_settings({"format_version": began, "alpha": 0.05, "delta": 0.02})
    stored = json.dumps(formats.upgraded_settings(old, FORMAT_VERSION, {"targets": "y"}))
    new = formats.current_settings(json.loads(stored))
    assert (formats.was_upgraded(old), formats.was_upgraded(new)) == (False, True)
    assert formats.upgraded_settings(new, FORMAT_VERSION, None) is None
    for settings in (old, new):
        series = Series("key", settings)
        assert (series.has_fixed_default_delta, series.tests_rare_classes) == (is_fixed, by_class)
        assert (series.timing.by, series.timing.is_found) == ("rows", False)


def test_an_old_batch_has_no_sums_of_its_own():
    learners = formats.current_learners({}, OnlineLearner().to_dict())
    assert OnlineLearner.from_dict(learners["batch"]) == OnlineLearner()
