"""What only 0.5 and later can store. Both a release and today's code build rows from here."""

import mlflow_gof

from .since_0_3 import DAYS_PER_BATCH, dated_rows
from .surface import RIGHT

HELD = 2  # the batch from which on the rate is far higher


def learn(number):
    rows = dated_rows(number, n_days=2 * DAYS_PER_BATCH, drift=2.0 * (number >= HELD))
    return mlflow_gof.adapt(RIGHT, rows, "y", registered_model_name="braked", promote="serving")
