"""The model that is tested is the one that is served, or the test says why not."""

import json

import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from mlflow.models import infer_signature
from scipy.special import expit
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mlflow_gof import GofError, check, gof_test
from tests.helpers import SWAPPED_PAIR

from ..helpers import COLUMNS, assert_same_numbers, cli, evaluate, log_model, scaled, table

pytestmark = pytest.mark.usefixtures("store")
TRAIN, DATA = table(300, seed=1), table(200)
X = DATA[COLUMNS]


def own(proba):
    return gof_test(X, DATA["y"], proba)


def python_model(predict, predict_proba, **settings):
    class Model(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input: pd.DataFrame, params=None):
            return predict(model_input, params)

        def predict_proba(self, context, model_input, params=None):
            return predict_proba(model_input, params)

    return log_model(mlflow.pyfunc, Model(), **settings)


def test_default_and_given_params_reach_predict_proba():
    def tempered(rows, params):
        return scaled(2 / (params or {}).get("temperature", 1))(rows)

    signature = infer_signature(X, params={"temperature": 2.0})
    uri = python_model(lambda *call: tempered(*call) > 0.5, tempered, signature=signature)
    assert_same_numbers(evaluate(uri, DATA), own(scaled(1)(X)))
    assert_same_numbers(evaluate(uri, DATA, params={"temperature": 4}), own(scaled(0.5)(X)))
    DATA.to_parquet("rows")
    flags = ["--data", "rows", "--targets", "y", "--json", "--no-report"]
    printed = cli("evaluate", "--model", uri, "--params", "temperature=4", *flags).stdout
    assert json.loads(printed)["statistic"] == pytest.approx(
        own(scaled(0.5)(X)).statistic, abs=SWAPPED_PAIR
    )
    with pytest.raises(GofError, match="declares 'temperature'"):
        evaluate(uri, DATA, params={"temp": 4})


def test_served_probabilities_win_over_a_predict_proba_that_differs():
    uri = python_model(lambda rows, _: scaled(1)(rows), lambda rows, _: scaled(3)(rows))
    result = evaluate(uri, DATA)
    assert_same_numbers(result, own(scaled(1)(X)))
    assert result.artifacts["gof_result"].content["reading"] == (
        "Read predict as probabilities of 1 (a guess). "
        "Tested against 4 columns ('a', 'b', 'c', 'd')."
    )


def test_served_labels_may_have_any_threshold_and_names_but_must_follow():
    def proba(rows, _):
        return scaled(1)(rows)

    tuned = python_model(lambda rows, _: np.where(proba(rows, _) > 0.8, "a", "b"), proba)
    assert_same_numbers(evaluate(tuned, DATA), own(scaled(1)(X)))
    with pytest.raises(GofError, match="predict_proba disagrees with its predict"):
        evaluate(python_model(lambda rows, _: rows["d"] > 0, proba), DATA)


@pytest.mark.parametrize(
    "model",
    [
        lambda rows: expit(rows["a"] - rows["a"].mean()),
        lambda rows: np.sort(scaled(1)(rows)),
        lambda rows: expit(rows["a"].round().astype("category").cat.codes - 2),
    ],
)
def test_an_answer_that_depends_on_the_batch_is_refused(model):
    with pytest.raises(GofError, match="when the rows beside it change"):
        evaluate(model, DATA)


@pytest.mark.parametrize("seed", [None, 0])
def test_a_model_may_sample(seed):
    def with_dropout(rows):
        return expit(rows["a"] + np.random.default_rng(seed).normal(0, 0.3, len(rows)))

    assert evaluate(with_dropout, DATA).metrics["gof_n_rows"] == 200


def test_a_function_may_return_stored_predictions_or_a_constant():
    assert_same_numbers(evaluate(lambda rows: scaled(1)(X), DATA), own(scaled(1)(X)))
    assert_same_numbers(
        evaluate(lambda rows: [0.4] * len(rows), DATA, include=COLUMNS), own([0.4] * 200)
    )


def test_a_text_model_whose_first_step_says_nothing():
    texts = pd.Series([f"Order {k} WAS {'late' if a > 0 else 'fine'}" for k, a in X["a"].items()])
    clean = FunctionTransformer(lambda documents: [text.lower() for text in documents])
    model = make_pipeline(clean, TfidfVectorizer(), LogisticRegression()).fit(texts, DATA["y"])
    result = evaluate(log_model(mlflow.sklearn, model), DATA.assign(text=texts))
    expected = gof_test(texts.to_frame("text"), DATA["y"], model.predict_proba(texts))
    assert_same_numbers(result, expected)


def test_a_booster_that_knows_categories_by_their_codes_alone():
    shop = pd.Categorical(np.where(X["a"] > 0, "north", "south"), ["south", "north"])
    matrix = xgboost.DMatrix(
        pd.DataFrame({"shop": shop.codes}), DATA["y"], feature_types=["c"], enable_categorical=True
    )
    booster = xgboost.train({"objective": "binary:logistic"}, matrix, 3)
    uri = log_model(mlflow.xgboost, booster)
    expected = gof_test(pd.DataFrame({"shop": shop}), DATA["y"], booster.predict(matrix))
    assert_same_numbers(evaluate(uri, DATA.assign(shop=shop)), expected)
    with pytest.raises(GofError, match="'shop' only by its codes"):
        evaluate(uri, DATA.assign(shop=shop.astype(str)))


def test_a_predict_proba_that_gives_margins():
    inner = xgboost.XGBClassifier(n_estimators=9, objective="binary:logitraw")
    model = GridSearchCV(inner, {}, cv=2).fit(TRAIN[COLUMNS], TRAIN["y"])
    uri, margins = (
        log_model(mlflow.sklearn, model),
        model.best_estimator_.predict(X, output_margin=True),
    )
    with pytest.raises(GofError, match="output='logits'"):
        evaluate(uri, DATA)
    assert_same_numbers(evaluate(uri, DATA, output="logits"), own(expit(margins)), 1e-4)


def test_one_output_of_several():
    targets = np.c_[TRAIN["d"] > 0, TRAIN["y"]]
    model = MultiOutputClassifier(LogisticRegression()).fit(TRAIN[COLUMNS], targets)
    uri = log_model(mlflow.sklearn, model)
    with pytest.raises(GofError, match="2 outputs"):
        evaluate(uri, DATA)
    assert_same_numbers(evaluate(uri, DATA, "1"), own(model.predict_proba(X)[1]))


@pytest.mark.parametrize("inputs", ["one", "a column each"])
def test_onnx_without_a_map_of_classes(inputs):
    skl2onnx = pytest.importorskip("skl2onnx")
    from sklearn.compose import make_column_transformer

    train = TRAIN[COLUMNS].astype("float32")
    model = make_pipeline(make_column_transformer(("passthrough", COLUMNS)), LogisticRegression())
    model.fit(train, TRAIN["y"])
    parts = (model[-1], train.to_numpy()) if inputs == "one" else (model, train)
    converted = skl2onnx.to_onnx(parts[0], parts[1][:1], options={"zipmap": False})
    uri = log_model(mlflow.onnx, converted, onnx_execution_providers=["CPUExecutionProvider"])
    assert_same_numbers(evaluate(uri, DATA), own(model.predict_proba(X)), 1e-3)


def test_the_jobs_take_any_table(store):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    expected = own(scaled(1)(X)).statistic
    frame = polars.from_pandas(DATA)
    for data in (frame, frame.lazy(), arrow.table(DATA), arrow.table(DATA).to_reader()):
        assert check(scaled(1), data, "y", report=False).result.statistic == expected
    outcome = check(scaled(1), mlflow.data.from_pandas(DATA, targets="y", name="may"), report=False)
    assert outcome.result.statistic == expected
    assert store.get_run(outcome.run_id).inputs.dataset_inputs[0].dataset.name == "may"


def test_a_table_whose_schema_is_too_long_for_mlflow_is_logged(store):
    genes = np.random.default_rng(0).normal(size=(30, 5000))
    wide = pd.DataFrame(genes).add_prefix("g" * 200).assign(y=np.arange(30) % 2, p=0.5)
    outcome = check(None, wide, "y", predictions="p", report=False, n_folds=2)
    assert store.get_run(outcome.run_id).inputs.dataset_inputs[0].dataset.digest
    with pytest.raises(GofError, match="limit is 100,000"):
        check(None, pd.DataFrame(np.zeros((30, 100_001))), 0, predictions=1)
