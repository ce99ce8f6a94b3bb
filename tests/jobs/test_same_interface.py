"""Every request that an alias answered before a promotion gets an answer of the same form after."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from mlflow.models import infer_signature
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofError, GofWarning, adapt, check, repair

from ..helpers import COLUMNS, log_function, log_model, scaled, table

QUICK = {"n_folds": 2}
GATE = {"rule": "better", "promote": "champion", "report": False, **QUICK}
WORDS = np.array(["no", "yes"])


def rows(n, seed):
    return table(n, seed=seed).assign(y=lambda t: WORDS[t["y"]])


def timid(flavor, model, is_signed=False, **settings):
    train = rows(1000, 1)
    model.fit(train[COLUMNS], train["y"])
    signature = is_signed and infer_signature(train[COLUMNS], model.predict(train[COLUMNS]))
    log_model(flavor, model, registered_model_name="m", signature=signature or None, **settings)


def label_and_score(X):
    chance = scaled(4)(X)
    return pd.DataFrame({"label": WORDS[(chance > 0.5) * 1], "p_yes": chance}, X.index)


ORIGINALS = {
    "labels": lambda: timid(mlflow.sklearn, LogisticRegression(C=1e-3), is_signed=True),
    "an array of probabilities": lambda: timid(
        mlflow.sklearn, LogisticRegression(C=1e-3), pyfunc_predict_fn="predict_proba"
    ),
    "a booster's labels": lambda: timid(
        mlflow.lightgbm, LGBMClassifier(n_estimators=4, verbose=-1)
    ),
    "a label beside a score": lambda: log_function(label_and_score, registered_model_name="m"),
}


@pytest.mark.parametrize("kind", ORIGINALS)
def test_a_repair_takes_its_originals_place(store, kind):
    ORIGINALS[kind]()
    store.set_registered_model_alias("m", "champion", "1")
    request = rows(3000, 5).set_axis(range(7, 3007))
    truth = request.pop("y").to_numpy()
    before = mlflow.pyfunc.load_model("models:/m@champion").predict(request)
    uri = repair("models:/m/1", rows(1500, 2), "y", registered_model_name="m", **QUICK).model_uri
    assert check(uri, rows(3000, 3), "y", **GATE).promoted
    after = mlflow.pyfunc.load_model("models:/m@champion").predict(request)
    assert (type(after), after.shape) == (type(before), before.shape)
    before, after = pd.DataFrame(before), pd.DataFrame(after)
    pd.testing.assert_frame_equal(after[:0], before[:0])
    assert after.index.equals(before.index)
    for name in before:
        if before[name].dtype.kind == "f":
            assert before[name].corr(after[name]) > 0.8
        else:
            right = [(answers[name] == truth).mean() for answers in (before, after)]
            assert right[1] > right[0] - 0.01  # a recalibration changes next to no label


def test_the_alias_stays_if_the_output_or_the_inputs_would_change(store):
    ORIGINALS["labels"]()
    store.set_registered_model_alias("m", "champion", "1")
    repair("models:/m/1", rows(1500, 2), "y", registered_model_name="m", returns="probabilities")
    with pytest.warns(GofWarning, match="version 1 returns a label for each row, and version 2 a"):
        outcome = check("models:/m/2", rows(3000, 3), "y", **GATE)
    assert (outcome.verdict, outcome.promoted) == ("pass", False)
    assert "set_registered_model_alias('m', 'champion', '2')" in outcome.reason

    train = rows(3000, 1).assign(e=np.arange(3000.0) % 7)
    X = train.drop(columns="y")
    model = LogisticRegression().fit(X, train["y"])
    log_model(mlflow.sklearn, model, registered_model_name="m", signature=infer_signature(X))
    with pytest.warns(GofWarning, match="version 3 requires 'e', and version 1 does not"):
        assert not check("models:/m/3", rows(3000, 3).assign(e=train["e"]), "y", **GATE).promoted
    assert str(store.get_model_version_by_alias("m", "champion").version) == "1"


def test_adapted_versions_keep_the_form_that_was_chosen(store):
    ORIGINALS["labels"]()
    for seed, chosen in enumerate([{"returns": "original"}, {}], 2):
        outcome = adapt("models:/m/1", rows(300, seed), "y", registered_model_name="a", **chosen)
        answers = mlflow.pyfunc.load_model(outcome.model_uri).predict(rows(50, 9)[COLUMNS])
        assert set(answers) == set(WORDS)


def test_a_threshold_of_the_models_own_is_not_silently_replaced(store):
    def cautious(X):
        return label_and_score(X).assign(label=lambda t: WORDS[(t["p_yes"] > 0.9) * 1])

    log_function(cautious, registered_model_name="m")
    with pytest.raises(GofError, match=r'threshold of its own\. Pass returns="probabilities"'):
        repair("models:/m/1", rows(1500, 2), "y", predictions="p_yes", registered_model_name="m")
