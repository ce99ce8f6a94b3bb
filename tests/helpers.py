from itertools import accumulate
from unittest import mock

import mlflow
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from packaging.version import Version
from scipy import stats
from scipy.special import expit

import mlflow_gof
from benchmarks import scenarios
from mlflow_gof.cli import main
from mlflow_gof.holdout.time.series import Timing
from mlflow_gof.monitoring.e_process import EProcess

MLFLOW_3 = Version(mlflow.__version__).major >= 3
COLUMNS = ["a", "b", "c", "d"]
# The last bit of a probability can swap two ranks that are nearly tied, on one processor and not on
# another. On a few hundred rows that moves T by less than this, and its standard error is 0.01.
SWAPPED_PAIR = 2e-5
TRIALS = 300  # about the fewest that tell a false-alarm rate of 10% from one of 5%


def table(n_rows=400, n_classes=2, seed=0):
    """Features a to d, and labels y that follow a linear model."""
    sample = scenarios.correct(4, n_classes)(n_rows, np.random.default_rng(seed))
    return pd.DataFrame(sample.X, columns=COLUMNS).assign(y=sample.y)


def log_model(flavor, model=None, **kwargs):
    """Log a model in a run of its own, and return its URI."""
    kwargs.setdefault("pip_requirements", [])
    if flavor is mlflow.sklearn:
        kwargs.setdefault("serialization_format", "cloudpickle")
    with mlflow.start_run(nested=True):
        if flavor is mlflow.pyfunc:
            return flavor.log_model("model", python_model=model, **kwargs).model_uri
        return flavor.log_model(model, "model", **kwargs).model_uri


def log_function(function, **kwargs):
    class Wrapper(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input: pd.DataFrame, params=None):
            return function(model_input)

    return log_model(mlflow.pyfunc, Wrapper(), **kwargs)


def evaluate(model, data, predictions=None, report=False, **config):
    return mlflow.models.evaluate(
        model,
        data,
        targets="y",
        predictions=predictions,
        model_type="classifier",
        evaluators=["gof"],
        evaluator_config={"gof": {**config, "report": report}},
    )


def assert_same_numbers(result, expected, tolerance=1e-6):
    """Scores and calibration must agree to ``tolerance``, and ranks but for a swapped pair.

    The intercept's sign depends on which of two classes is the event.
    """
    name = "gof_calibration_intercept"
    own, other = ({**r.metrics, name: abs(r.metrics.get(name, 0))} for r in (result, expected))
    assert own == {
        name: pytest.approx(value, abs=max(tolerance, _moved_by_a_swap(name)))
        for name, value in other.items()
    }


def _moved_by_a_swap(metric):
    if metric.endswith(("_T", "_variance", "_standard_error", "_delta_min", "error_min")):
        return SWAPPED_PAIR
    is_ratio = metric.endswith(("_p_value", "delta_min_ratio")) and "exact" not in metric
    return 50 * SWAPPED_PAIR if is_ratio else 0


def cli(*arguments):
    return CliRunner().invoke(main, [str(a) for a in arguments])


def scaled(factor):
    """The true model's logit times a factor."""
    return lambda X: expit(factor * (X["a"] + 0.5 * X["b"] - 0.5 * X["c"]).to_numpy())


def most_false_alarms(trials):
    """The count that a true rate of 5% exceeds at most once in 100, and 10% at least 4 in 5."""
    most = stats.binom.isf(0.01, trials, 0.05)
    power = stats.binom.sf(most, trials, 0.1)
    assert power >= 0.8, f"{trials} trials catch a rate of 10% only {power:.0%} of the time."
    return most


def scored_table(sample, **more):
    """A table that holds its own labels, y, and probabilities, p."""
    chances = sample.proba[:, 1] if sample.proba.shape[1] == 2 else list(sample.proba)
    X = sample.X if isinstance(sample.X, pd.DataFrame) else pd.DataFrame(sample.X).add_prefix("x")
    return X.assign(y=sample.y, p=chances, **more)


def log_evidence_path(batches):
    """The log of a monitor's evidence after each batch, given each batch's log e-values."""
    path = list(accumulate(batches, EProcess.after, initial=EProcess()))[1:]
    return np.array([process.log_evidence for process in path])


def monitor_as_in_0_5(*arguments, **options):
    """Call ``monitor`` as on a series of format 4: a misfit alarms, and rows are independent."""
    with (
        mock.patch("mlflow_gof.compat.series.has_a_tolerance_by_default", return_value=True),
        mock.patch.object(Timing.__init__, "__defaults__", ("rows", None, None, False)),
    ):
        return mlflow_gof.monitor(*arguments, **options)
