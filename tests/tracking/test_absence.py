"""A store that fails to answer is never taken to have said that something does not exist."""

import mlflow
import pytest
import sqlalchemy

from mlflow_gof import GofWarning
from mlflow_gof.tracking import captions, series_history
from mlflow_gof.tracking.promotion import holder_of
from mlflow_gof.tracking.runs import enclosing_run, standing_run
from mlflow_gof.tracking.sources import versions_of
from mlflow_gof.tracking.training_sets import LabelledTable, is_training_set

from ..helpers import COLUMNS, table

GONE = "0" * 32
ROWS = LabelledTable(table(20), "y", COLUMNS, None)
# Each with its answer for what does not exist.
QUESTIONS = {
    "alias": (lambda: holder_of("m", "champion"), None),
    "alias of no model": (lambda: holder_of("other", "champion"), None),
    "versions": (lambda: versions_of("other"), []),
    "enclosing run": (enclosing_run, None),
    "standing run": (lambda: standing_run(GONE, "new").info.run_name, "new"),
    "description": (lambda: captions._description(GONE), ""),
    "learners": (lambda: series_history._stored(GONE), None),
    "training set": (lambda: is_training_set(ROWS, GONE), False),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_one_timeout_is_raised_and_an_absence_is_not(store, monkeypatch, name):
    ask, absent = QUESTIONS[name]
    store.create_registered_model("m")
    monkeypatch.setenv("MLFLOW_RUN_ID", GONE)
    assert ask() == absent

    execute = sqlalchemy.orm.Session.execute

    def time_out_once(session, statement, *args, **kwargs):
        if str(statement).startswith("PRAGMA"):
            return execute(session, statement, *args, **kwargs)
        monkeypatch.setattr(sqlalchemy.orm.Session, "execute", execute)
        raise sqlalchemy.exc.TimeoutError("The pool is full.")

    monkeypatch.setattr(sqlalchemy.orm.Session, "execute", time_out_once)
    with pytest.raises(mlflow.MlflowException, match="The pool is full"):
        ask()


def test_a_training_run_that_may_not_be_read_gets_a_warning(store, monkeypatch):
    def refuse(*_):
        raise mlflow.MlflowException("No.", mlflow.protos.databricks_pb2.PERMISSION_DENIED)

    monkeypatch.setattr(mlflow.MlflowClient, "get_run", refuse)
    with pytest.warns(GofWarning, match="not compared with its training set"):
        assert not is_training_set(ROWS, GONE)
