"""What only 0.3 and later can store. Both a release and today's code build rows from here."""

import mlflow
import numpy as np
import pandas as pd

import mlflow_gof

from .surface import customers, probability

N_BATCHES = 5  # at two to a ledger, the last ledger opens with the sums of the first two
DAYS_PER_BATCH = 7
CLASSES = ["basic", "plus", "fraud"]
_FEW_FOLDS = {"n_folds": 2, "report": False}


def _relabelled(rows, shift, rng):
    chance = probability(rows)
    odds = chance / (1 - chance) * np.exp(shift)
    return rows.assign(y=np.where(rng.random(len(rows)) < odds / (1 + odds), "left", "stayed"))


def dated_rows(seed, n_days=DAYS_PER_BATCH, drift=0.0):
    """Each day's rows share a shift, so the periods are overdispersed."""
    rows, rng = customers(60 * n_days, seed), np.random.default_rng([seed, 1])
    days = np.arange(len(rows)) // 60
    rows = _relabelled(rows, rng.normal(drift, 0.7, n_days)[days], rng)
    return rows.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(seed * n_days + days, "D"))


def add_to_dated_series(number, drift=0.0, **options):
    rows = dated_rows(number, drift=drift)
    options = {"predictions": "p", "pos_label": "left", "series": "dated", **_FEW_FOLDS, **options}
    return mlflow_gof.monitor(None, rows.assign(p=probability(rows)), "y", **options)


def rare_class_rows(n_rows, seed, excess):
    """Fraud is ``excess`` times as common as the model says."""
    rows, rng = customers(n_rows, seed), np.random.default_rng([seed, 1])
    basic = probability(rows)
    rows[CLASSES] = np.column_stack([0.99 * basic, 0.99 * (1 - basic), np.full(n_rows, 0.01)])
    common = np.where(rows["y"] == "left", "basic", "plus")
    return rows.assign(y=np.where(rng.random(n_rows) < 0.01 * excess, "fraud", common))


def add_to_rare_series(number, excess=1.0):
    options = {"probability_columns": CLASSES, "classes": CLASSES, "series": "rare", **_FEW_FOLDS}
    return mlflow_gof.monitor(None, rare_class_rows(600, number, excess), "y", **options)


def curved_rows(seed):
    """In time order, with a smooth interaction that the right model lacks."""
    rows, rng = dated_rows(seed, n_days=25), np.random.default_rng([seed, 2])
    luck = rng.normal(0, 0.4, 25).repeat(60)
    return _relabelled(rows, luck + 2 * np.sin(1.5 * rows["usage"]) * np.cos(2 * rows["age"]), rng)


def predict_curved(uri):
    return mlflow.pyfunc.load_model(uri).predict(curved_rows(1).drop(columns="y").iloc[::30])
