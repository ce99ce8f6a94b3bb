"""Each kind of logged model gives the numbers of gof_test on the clean arrays."""

import lightgbm
import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from mlflow.models import infer_signature
from scipy.special import logit
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from mlflow_gof import GofError, GofWarning, gof_test

from ..helpers import COLUMNS, assert_same_numbers, evaluate, log_function, log_model, table
from ..processes import Server

pytestmark = pytest.mark.usefixtures("store")
NAMES = np.array(["cat", "cow", "dog"])
TRAIN = {k: table(200, k, seed=1) for k in (2, 3)}
HOLDOUT = {k: table(200, k) for k in (2, 3)}
MODEL = {k: LogisticRegression(C=0.02).fit(t[COLUMNS], t["y"]) for k, t in TRAIN.items()}
PROBA = {k: MODEL[k].predict_proba(HOLDOUT[k][COLUMNS]) for k in (2, 3)}
ANIMALS = HOLDOUT[3].assign(y=NAMES[HOLDOUT[3]["y"]])


def clean(n_classes, proba=None, **options):
    holdout = HOLDOUT[n_classes]
    proba = PROBA[n_classes] if proba is None else proba
    return gof_test(holdout[COLUMNS].to_numpy(), holdout["y"].to_numpy(), proba, **options)


def logged_as(form, n_classes):
    model = MODEL[n_classes]
    return log_function(lambda X: form(model.predict_proba(X)))


@pytest.mark.parametrize("method", ["predict", "predict_proba", "predict_log_proba"])
def test_sklearn_with_any_predict_function(method):
    uri = log_model(mlflow.sklearn, MODEL[3], pyfunc_predict_fn=method)
    assert_same_numbers(evaluate(uri, HOLDOUT[3]), clean(3))


@pytest.mark.parametrize(
    ("objective", "reference", "k"),
    [
        ("binary:logistic", "binary:logistic", 2),
        ("multi:softprob", "multi:softprob", 3),
        ("multi:softmax", "multi:softprob", 3),
    ],
)
def test_xgboost_booster(objective, reference, k):
    matrix = xgboost.DMatrix(TRAIN[k][COLUMNS], TRAIN[k]["y"])
    extra = {"num_class": 3} if k == 3 else {}
    booster, twin = (
        xgboost.train({"objective": o, **extra}, matrix, 3) for o in (objective, reference)
    )
    proba = twin.predict(xgboost.DMatrix(HOLDOUT[k][COLUMNS]))
    # pos_label is shared with MLflow's own evaluator, and must not flip a booster's column.
    result = evaluate(log_model(mlflow.xgboost, booster), HOLDOUT[k], pos_label=0)
    assert_same_numbers(result, clean(k, proba), 1e-4)


@pytest.mark.parametrize(
    "settings", [{"objective": "binary"}, {"objective": "multiclass", "num_class": 3}]
)
def test_lightgbm_booster_with_shuffled_columns_that_have_spaces(settings):
    k = settings.get("num_class", 2)
    spaced = {name: f"{name} value" for name in COLUMNS}
    data = lightgbm.Dataset(TRAIN[k][COLUMNS].rename(columns=spaced), TRAIN[k]["y"])
    booster = lightgbm.train({**settings, "verbose": -1}, data, 5)
    shuffled = HOLDOUT[k][["d", "y", "b", "c", "a"]].rename(columns=spaced)
    result = evaluate(log_model(mlflow.lightgbm, booster), shuffled, features=list(spaced.values()))
    assert_same_numbers(result, clean(k, booster.predict(HOLDOUT[k][COLUMNS].to_numpy())))


def test_catboost_with_its_own_class_order():
    catboost = pytest.importorskip("catboost")
    model = catboost.CatBoostClassifier(
        5, class_names=["dog", "cat", "cow"], verbose=0, allow_writing_files=False
    )
    model.fit(TRAIN[3][COLUMNS], NAMES[TRAIN[3]["y"]])
    result = evaluate(log_model(mlflow.catboost, model), ANIMALS)
    assert_same_numbers(result, clean(3, model.predict_proba(ANIMALS[COLUMNS])[:, [1, 2, 0]]))
    assert result.artifacts["gof_result"].content["classes"] == ["dog", "cat", "cow"]


@pytest.mark.parametrize("kind", ["formula", "constant", "multinomial"])
def test_statsmodels(kind):
    sm = pytest.importorskip("statsmodels.api")
    k = 3 if kind == "multinomial" else 2
    train, inputs = TRAIN[k], sm.add_constant(HOLDOUT[k][["b", "a"]])
    if kind == "formula":
        model = sm.Logit.from_formula("y ~ b + a", train).fit(disp=0)
    else:
        family = sm.MNLogit if k == 3 else sm.Logit
        model = family(train["y"], sm.add_constant(train[["b", "a"]])).fit(disp=0)
    result = evaluate(log_model(mlflow.statsmodels, model), HOLDOUT[k], features=COLUMNS)
    assert_same_numbers(result, clean(k, model.predict(inputs).to_numpy()))


@pytest.mark.parametrize("labels", [[False, True], ["no", "yes"]])
def test_a_glm_formula_predicts_its_targets_first_level(labels):
    sm = pytest.importorskip("statsmodels.api")
    train, holdout = (t.assign(y=np.array(labels)[t["y"]]) for t in (TRAIN[2], HOLDOUT[2]))
    model = sm.GLM.from_formula("y ~ a", train, family=sm.families.Binomial()).fit()
    result = evaluate(log_model(mlflow.statsmodels, model), holdout, features=COLUMNS)
    assert_same_numbers(result, clean(2, 1 - model.predict(holdout).to_numpy()))


def test_a_text_pipeline_that_ends_in_xgboost():
    texts = [f"order {k} was {'late' if a > 0 else 'fine'}" for k, a in enumerate(HOLDOUT[2]["a"])]
    X, y = pd.DataFrame({"text": texts}), HOLDOUT[2]["y"]
    model = make_pipeline(TfidfVectorizer(), xgboost.XGBClassifier(n_estimators=2)).fit(texts, y)
    result = evaluate(log_model(mlflow.sklearn, model), X.assign(y=NAMES[y]), label_list=NAMES[:2])
    assert_same_numbers(result, gof_test(X, y, model.predict_proba(texts)))


def test_pos_label_names_the_lone_column_of_a_model_that_lists_its_classes():
    model = MODEL[2]

    class Wrapper(mlflow.pyfunc.PythonModel):
        classes_ = (0, 1)

        def predict(self, context, model_input: pd.DataFrame, params=None):
            return model.predict_proba(model_input)[:, 0]

    assert_same_numbers(
        evaluate(log_model(mlflow.pyfunc, Wrapper()), HOLDOUT[2], pos_label=0), clean(2)
    )


def test_onnx_maps_of_class_to_probability():
    skl2onnx = pytest.importorskip("skl2onnx")
    X = TRAIN[3][COLUMNS].to_numpy(np.float32)
    model = LogisticRegression(C=0.02).fit(X, NAMES[TRAIN[3]["y"]])
    uri = log_model(
        mlflow.onnx,
        skl2onnx.to_onnx(model, X[:1]),
        onnx_execution_providers=["CPUExecutionProvider"],
    )
    expected = clean(3, model.predict_proba(ANIMALS[COLUMNS].to_numpy()))
    assert_same_numbers(evaluate(uri, ANIMALS), expected, 1e-3)


FORMS = {
    "array": (lambda p: p, {}),
    "nested lists": (lambda p: p.tolist(), {}),
    "logits": (lambda p: np.log(p) + 3, {"output": "logits"}),
    "named frame": (lambda p: pd.DataFrame(p, columns=NAMES)[["dog", "cat", "cow"]], {}),
    "prefixed frame": (
        lambda p: pd.DataFrame(p, columns=NAMES).add_prefix("p_").iloc[:, ::-1].assign(label="x"),
        {},
    ),
    "dict of columns": (lambda p: {"dog": p[:, 2], "cat": p[:, 0], "cow": p[:, 1]}, {}),
    "dict of matrices": (
        lambda p: {"label": p.argmax(axis=1), "probabilities": p, "version": 3},
        {},
    ),
    "records": (lambda p: [dict(zip(NAMES[::-1], row[::-1], strict=True)) for row in p], {}),
    "records with vectors": (lambda p: [{"label": "cat", "scores": list(row)} for row in p], {}),
    "picked column": (
        lambda p: pd.DataFrame({"u": list(p[:, ::-1]), "v": list(p)}),
        {"predictions": "v"},
    ),
    "label_list": (lambda p: p[:, [2, 0, 1]], {"label_list": ["dog", "cat", "cow"]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_pyfunc_output_forms(form):
    shape, config = FORMS[form]
    assert_same_numbers(evaluate(logged_as(shape, 3), ANIMALS, batch_size=64, **config), clean(3))


@pytest.mark.parametrize(
    ("shape", "config"),
    [
        (lambda p: pd.DataFrame(p[:, 1]), {}),
        (lambda p: logit(p[:, 1:]), {"output": "logits"}),
        (lambda p: p[:, 0], {"pos_label": 0}),
        (
            lambda p: pd.DataFrame({"label": p.argmax(axis=1), "score": p[:, 1]}),
            {"predictions": "score"},
        ),
    ],
)
def test_one_column_for_two_classes(shape, config):
    assert_same_numbers(evaluate(logged_as(shape, 2), HOLDOUT[2], **config), clean(2))


def test_python_model_with_predict_proba():
    model = MODEL[3]

    class Wrapper(mlflow.pyfunc.PythonModel):
        classes_ = ("dog", "cow", "cat")

        def predict(self, context, model_input: pd.DataFrame, params=None):
            return model.predict(model_input)

        def predict_proba(self, context, model_input):
            return model.predict_proba(model_input)[:, ::-1]

    assert_same_numbers(evaluate(log_model(mlflow.pyfunc, Wrapper()), ANIMALS), clean(3))


def test_a_function_is_called_in_batches_and_cannot_spoil_the_features():
    batches = []

    def model(X):
        batches.append(list(X.index))
        proba = MODEL[2].predict_proba(X)
        X["a"] = 0.0
        return proba

    assert_same_numbers(evaluate(model, HOLDOUT[2], batch_size=64), clean(2))
    assert [len(batch) for batch in batches] == [8, 64, 5, 5, 64, 64, 64, 8]  # the probe is first
    assert [row for batch in batches[4:] for row in batch] == list(range(200))


def test_a_signature_with_an_array_column_and_a_shuffled_index():
    model, data = MODEL[2], HOLDOUT[2].set_axis(np.random.default_rng(0).permutation(200))
    X = pd.DataFrame({"a": data["a"], "rest": data[COLUMNS[1:]].to_numpy().tolist()})
    uri = log_function(
        lambda X: model.predict_proba(np.column_stack([X["a"], X["rest"].tolist()])),
        signature=infer_signature(X),
    )
    assert_same_numbers(evaluate(uri, X.assign(y=data["y"]), batch_size=64), clean(2))


@pytest.mark.slow
@pytest.mark.server
def test_a_served_model_keeps_all_its_columns(tmp_path):
    from mlflow.pyfunc.scoring_server.client import ScoringServerClient

    uri = log_model(mlflow.sklearn, MODEL[2], pyfunc_predict_fn="predict_proba")
    with Server(tmp_path, "models", "serve", "-m", uri, "--env-manager", "local") as server:
        client = ScoringServerClient("127.0.0.1", server.port)
        served = mlflow.pyfunc._ServedPyFuncModel(
            mlflow.models.Model.load(uri), client, server.process.pid
        )
        assert_same_numbers(evaluate(served, HOLDOUT[2]), clean(2))


def test_the_signature_orders_columns_and_an_unused_one_reveals_a_missing_feature():
    train, holdout = table(2000, seed=1), table(2000)
    model = LogisticRegression().fit(train[["c", "b"]].to_numpy(), train["y"])
    uri = log_model(mlflow.sklearn, model, signature=infer_signature(train[["c", "b"]]))
    proba = model.predict_proba(holdout[["c", "b"]].to_numpy())
    everything, own = evaluate(uri, holdout, model_inputs_only=False), evaluate(uri, holdout)
    assert_same_numbers(everything, gof_test(holdout[COLUMNS], holdout["y"], proba))
    assert everything.metrics["gof_delta_min"] > 0.05
    assert_same_numbers(own, gof_test(holdout[["b", "c"]], holdout["y"], proba))
    with pytest.raises(GofError, match="Cannot find 'b', needed as the model's input"):
        evaluate(uri, holdout.drop(columns="b"))
    with pytest.raises(GofError, match="takes 2 columns and does not name them"):
        evaluate(log_model(mlflow.sklearn, model), holdout)


def test_arrays_and_datasets():
    X, y = HOLDOUT[2][COLUMNS].to_numpy(), HOLDOUT[2]["y"].to_numpy()
    uri = log_model(mlflow.sklearn, MODEL[2])
    named = {"model_type": "classifier", "evaluators": "gof"}
    assert_same_numbers(mlflow.models.evaluate(uri, X, targets=y, **named), clean(2))
    dataset = mlflow.data.from_pandas(
        HOLDOUT[2].assign(p=PROBA[2][:, 1]), targets="y", predictions="p"
    )
    assert_same_numbers(mlflow.models.evaluate(data=dataset, **named), clean(2))


def test_probabilities_in_the_table():
    columns = ANIMALS.assign(p_dog=PROBA[3][:, 2], p_cat=PROBA[3][:, 0], p_cow=PROBA[3][:, 1])
    result = evaluate(None, columns, probability_columns=["p_dog", "p_cat", "p_cow"])
    assert_same_numbers(result, clean(3))
    assert_same_numbers(evaluate(None, ANIMALS.assign(p=list(PROBA[3])), "p"), clean(3))
    assert_same_numbers(evaluate(None, HOLDOUT[2].assign(p=PROBA[2][:, 1]), "p"), clean(2))
    with pytest.raises(GofError, match="no column of probabilities was named"):
        evaluate(None, ANIMALS)


def test_hard_labels_are_used_only_when_asked_for():
    model = LinearSVC().fit(TRAIN[2][COLUMNS], TRAIN[2]["y"])
    uri, predicted = log_model(mlflow.sklearn, model), model.predict(HOLDOUT[2][COLUMNS])
    with pytest.raises(GofError, match=r"hard labels.*pyfunc_predict_fn='predict_proba'"):
        evaluate(uri, HOLDOUT[2])
    result = evaluate(uri, HOLDOUT[2], output="labels")
    assert_same_numbers(result, clean(2, np.eye(2)[predicted]))
    assert result.metrics["gof_n_zero_probability_labels"] == (predicted != HOLDOUT[2]["y"]).sum()


def test_a_model_that_samples_labels():
    sampled = (np.random.default_rng(5).random(200) < PROBA[2][:, 1]).astype(int)
    result = evaluate(log_function(lambda X: sampled[X.index]), HOLDOUT[2], output="sampled")
    in_table = evaluate(None, HOLDOUT[2].assign(drawn=sampled), "drawn", output="sampled")
    assert result.metrics == in_table.metrics == clean(2, sampled, output="sampled").metrics
    assert result.metrics["gof_T"] == result.metrics["gof_cross_T"]


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (lambda p: p[:5], "predictions for 5 rows where 64"),
        (lambda p: np.log(p), "output='logits'"),
        (lambda p: pd.DataFrame({"id": "a", "risk": p[:, 1]}), "not clear which to test"),
        (lambda p: 1 / 0, "model failed while predicting: ZeroDivisionError"),
    ],
)
def test_a_faulty_model_fails_the_run_and_logs_no_metric(store, shape, message):
    with pytest.raises(GofError, match=message):
        evaluate(logged_as(shape, 2), HOLDOUT[2])
    run = store.get_run(mlflow.last_active_run().info.run_id)
    assert (run.info.status, run.data.metrics) == ("FAILED", {})


@pytest.mark.parametrize("recorded_by", ["log_input", "autolog"])
def test_a_warning_when_the_holdout_is_the_training_set(recorded_by):
    mlflow.sklearn.autolog(log_models=False, disable=recorded_by != "autolog")
    with mlflow.start_run():
        model = LogisticRegression().fit(TRAIN[2][COLUMNS], TRAIN[2]["y"])
        mlflow.sklearn.autolog(disable=True)
        if recorded_by == "log_input":
            mlflow.log_input(mlflow.data.from_pandas(TRAIN[2], targets="y"), context="training")
        logged = mlflow.sklearn.log_model(
            model, "m", pip_requirements=[], serialization_format="cloudpickle"
        )
    with pytest.warns(GofWarning, match="training set"):
        evaluate(logged.model_uri, TRAIN[2])
    assert evaluate(logged.model_uri, HOLDOUT[2]).artifacts["gof_result"].content["warnings"] == []
