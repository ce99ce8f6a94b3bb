"""`thresholds()` lets through only what `check` passes, whatever the evaluation ran at."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax

from mlflow_gof import check, thresholds
from mlflow_gof.compat.verdicts import why_no_pass_without_evidence
from mlflow_gof.core.evidence import Evidence

from ..helpers import evaluate

pytestmark = [
    pytest.mark.usefixtures("store"),
    pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning"),
]


def rows_with(flaw, n_rows=6000):
    """A table with its probabilities, and the options that it needs."""
    rng = np.random.default_rng(0)
    x, draws = rng.normal(size=n_rows), rng.random(n_rows)
    rows = pd.DataFrame({"x": x, "p": expit(x), "y": 1 * (draws < expit(x))})
    if flaw == "rare class":
        logits = np.c_[x, -x, np.full(n_rows, -3.8)]
        labels = (softmax(logits, axis=1).cumsum(axis=1) < draws[:, None]).sum(axis=1)
        return rows.assign(y=labels, p=list(softmax(logits - [0, 0, 2], axis=1))), {}
    if flaw == "dropped rows":
        return rows.assign(p=rows["p"].mask(rows.index < 0.015 * n_rows)), {"drop_bad_labels": True}
    if flaw == "segment":
        is_small = rows.index % 25 == 0
        return rows.assign(small=is_small, p=expit(x - 0.9 * is_small)), {"segments": ["small"]}
    if flaw == "few periods":
        return rows.assign(day=rows.index % 5), {"time": "day"}
    return rows, {}


terms = st.fixed_dictionaries(
    {"delta": st.sampled_from([None, 0.02, 0.1]), "alpha": st.sampled_from([1e-6, 0.05, 0.3])}
)
DEFAULT, WIDE = {"delta": None, "alpha": 0.05}, {"delta": 0.1, "alpha": 0.05}


@pytest.mark.slow
@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    flaw=st.sampled_from([None, "rare class", "dropped rows", "segment", "few periods"]),
    evaluated=terms,
    gated=terms,
)
@example(flaw="rare class", evaluated=WIDE, gated=DEFAULT)
@example(flaw="rare class", evaluated=DEFAULT, gated=WIDE)
@example(flaw="dropped rows", evaluated=WIDE, gated=DEFAULT)
@example(flaw="segment", evaluated=WIDE, gated=DEFAULT)
@example(flaw="few periods", evaluated=DEFAULT, gated=WIDE)
@example(flaw=None, evaluated=DEFAULT, gated={"delta": None, "alpha": 1e-6})
@example(flaw=None, evaluated=WIDE, gated=DEFAULT)
def test_thresholds_give_the_verdict_of_check_on_any_terms(flaw, evaluated, gated):
    rows, options = rows_with(flaw)
    options |= {"n_folds": 2, "report": False}
    evaluation = evaluate(None, rows, "p", **options, **evaluated)
    passes = check(None, rows, "y", predictions="p", **options, **gated).verdict == "pass"
    stored = evaluation.artifacts["gof_result"].content

    evidence = Evidence.from_dict(stored["evidence"])
    if evidence.rare_classes is not None or gated["delta"] is not None:
        assert (evidence.why_no_pass(**gated) is None) == passes
    if not passes:
        assert why_no_pass_without_evidence(stored, **gated)
        with pytest.raises(mlflow.MlflowException):
            mlflow.validate_evaluation_results(thresholds(**gated), evaluation)
    elif flaw is None:
        mlflow.validate_evaluation_results(thresholds(**gated), evaluation)
