"""A job applies an option, or says that it did not."""

import mlflow
import numpy as np
import pytest
from scipy.special import expit, logit

from mlflow_gof import GofWarning, adapt, monitor, repair
from mlflow_gof.adaptation.learning import Adapter

from ..helpers import COLUMNS, log_function, scaled, table

pytestmark = pytest.mark.usefixtures("store")


def drifted(seed):
    rows = table(800, seed=seed)
    truth = expit(logit(scaled(1)(rows)) + 1.5 * rows["b"])
    return rows.assign(y=1 * (np.random.default_rng([seed, 1]).random(len(rows)) < truth))


@pytest.mark.slow
def test_a_later_exclude_takes_the_column_out_of_the_served_correction():
    uri = log_function(scaled(1))

    def learn(seed, **options):
        return adapt(uri, drifted(seed), "y", registered_model_name="live", **options)

    def effect_of_b(outcome):
        """The original's logit is the same on both rows."""
        rows = table(2)[COLUMNS].assign(a=0.0, b=[-1.0, 1.0], c=[-1.0, 1.0], d=0.0)
        return np.ptp(mlflow.pyfunc.load_model(outcome.model_uri).predict(rows).to_numpy()[:, 1])

    assert effect_of_b(learn(0, exclude=["c"])) > 0.1
    with pytest.warns(GofWarning, match="still uses 'b'"):
        assert learn(0, exclude=["b"]).duplicate
    outcome = learn(1, exclude=["b"])
    assert "no longer uses 'b'" in outcome.reason
    assert (outcome.n_batches, effect_of_b(outcome)) == (2, pytest.approx(0, abs=1e-9))
    with pytest.warns(GofWarning, match="features names 'b', which the correction does not use"):
        learn(2, features=["a", "b"])


@pytest.mark.parametrize("n_classes", [2, 3])
def test_an_adapter_without_a_column_goes_on_like_one_that_never_had_it(n_classes):
    def learned(adapter, columns, seed):
        rows = table(1000, n_classes, seed)
        proba = np.full((1000, n_classes), 1 / n_classes)
        adapter = adapter or Adapter.start(rows[columns], proba)
        return adapter.after(rows, proba, rows["y"].to_numpy(), np.ones(1000), np.zeros(1000))

    narrowed = learned(learned(None, ["a", "d", "b"], 0).without(["d"]), [], 1)
    never = learned(learned(None, ["a", "b"], 0), [], 1)
    for one, other in zip(narrowed.posteriors, never.posteriors, strict=True):
        assert one.mode == pytest.approx(other.mode, abs=0.02)


@pytest.mark.parametrize(("job", "option"), [(adapt, {"alpha": 0.2}), (repair, {"delta": 0.1})])
def test_an_option_that_is_not_applied_gets_a_warning(job, option):
    with pytest.warns(GofWarning, match=f"{job.__name__} did not apply {next(iter(option))}"):
        job(log_function(scaled(1)), table(100), "y", registered_model_name="new", **option)


def test_a_series_says_that_its_earlier_evidence_used_an_excluded_column():
    options = {"series": "s", "delta": 0.02, "report": False, "n_folds": 2}
    monitor(scaled(1), table(200), "y", **options)
    status = monitor(scaled(1), table(200, seed=1), "y", exclude=["d"], **options)
    assert "tested without `d`, but the evidence of earlier batches was not" in status.reason
