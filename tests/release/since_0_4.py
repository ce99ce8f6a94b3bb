"""What only 0.4 and later can store. Both a release and today's code build rows from here."""

import mlflow
import numpy as np

import mlflow_gof

from .since_0_3 import DAYS_PER_BATCH, dated_rows
from .surface import WRONG, probability

N_ADAPTED = 3
SERVING = "models:/live@serving"


def add_to_series_with_two_times(number, rows=slice(None)):
    """Format 4 keeps sums by each column that might be the time, and a sketch of the rows."""
    batch = dated_rows(number)
    batch = batch.assign(week_start=batch["day"].min(), p=probability(batch))
    options = {"predictions": "p", "pos_label": "left", "n_folds": 2, "report": False}
    return mlflow_gof.monitor(None, batch[rows], "y", series="two times", **options)


def batch_to_learn(number):
    return dated_rows(number, n_days=2 * DAYS_PER_BATCH, drift=0.5)


def learn(number, name="live", batch_id=None):
    options = {"registered_model_name": name, "promote": "serving", "batch_id": batch_id}
    return mlflow_gof.adapt(WRONG, batch_to_learn(number), "y", **options)


def predict(uri, number=N_ADAPTED + 1):
    """The probability of leaving, for each row of that batch."""
    rows = batch_to_learn(number).drop(columns="y")
    return mlflow.pyfunc.load_model(uri).predict(rows)["left"].to_numpy()


def log_loss(uri, number):
    left, has_left = predict(uri, number), batch_to_learn(number)["y"] == "left"
    return -np.log(np.where(has_left, left, 1 - left)).sum()
