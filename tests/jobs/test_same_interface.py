"""Every request that an alias answered before a promotion gets an answer of the same form after."""

import warnings
from functools import partial
from itertools import product
from unittest import mock

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests
from lightgbm import LGBMClassifier
from mlflow.models import infer_signature
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofError, GofWarning, LoggingError, adapt, check, repair

from ..helpers import COLUMNS, log_function, log_model, scaled, table
from ..models import test_matrix as matrix
from ..processes import Server

KINDS = ["number", "category", "coded"]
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


JOBS = {
    "repair": repair,
    "adapt": adapt,
    "adapt with an alias": partial(adapt, promote="serving"),
}


@pytest.mark.parametrize("job", JOBS)
def test_a_retry_completes_the_version_that_a_failed_job_registered(store, job, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", ".")
    ORIGINALS["labels"]()
    call = partial(JOBS[job], "models:/m/1", targets="y", registered_model_name="new")
    if n_before := int("alias" in job):
        call(rows(400, 3))
    outage = mock.patch.object(type(store), "set_model_version_tag", side_effect=OSError("503"))
    with outage, pytest.raises(LoggingError):
        call(rows(400, 2))
    (failed,) = mlflow.search_runs(filter_string="status = 'FAILED'", output_format="list")
    assert "mlflow.note.content" not in failed.data.tags
    assert call(rows(400, 2)).model_uri == f"models:/new/{n_before + 1}"
    versions = store.search_model_versions("name = 'new'")
    assert len(versions) == n_before + 1
    assert all(version.description and "gof.gain" in version.tags for version in versions)
    assert str(store.get_registered_model("new").aliases.get("serving", 2)) == "2"


def test_the_signature_can_be_read_by_the_mlflow_that_the_original_pins(store):
    train, y = matrix.rows(300, "category", 1)
    model = matrix.estimator("sklearn", "category").set_params(logisticregression__C=1e-3)
    signature = infer_signature(train.astype({"c": object}))
    uri = log_model(
        mlflow.sklearn,
        model.fit(train, y),
        signature=signature,
        pip_requirements=["mlflow==2.17.2"],
    )
    X, y = matrix.rows(600, "category", 2)
    repaired = repair(uri, X.assign(y=y), "y", **QUICK).model_uri
    assert mlflow.models.get_model_info(repaired).signature.inputs == signature.inputs


def promoted_repair(store, wrapper, library, kind, labels, is_signed):
    """Register an original whose base rate is too low, promote its repair, and return requests."""
    names = np.array(matrix.LABELS[labels][0] if library != "xgboost" else [0, 1])
    train, y = matrix.rows(400, kind, 1)
    y[::2] &= y[1::2]
    model = matrix.WRAPPERS[wrapper](matrix.estimator(library, kind)).fit(train, names[y])
    plain = train.astype({"c": {"category": object, "coded": int}.get(kind, train["c"].dtype)})
    takes_plain = library == "sklearn" or kind == "number"
    signature = infer_signature(plain) if is_signed and takes_plain else None
    log_model(mlflow.sklearn, model, registered_model_name="m", signature=signature)
    store.set_registered_model_alias("m", "champion", "1")
    first, second = (X.assign(y=names[y]) for X, y in (matrix.rows(1200, kind, k) for k in (2, 3)))
    uri = repair("models:/m/1", first, "y", registered_model_name="m", **QUICK).model_uri
    assert check(uri, second, "y", **GATE).promoted
    return train[:7], plain[:7]


def form_of(answer):
    return type(answer), np.shape(answer), {type(value) for value in np.ravel(answer).tolist()}


def cells():
    rng = np.random.default_rng(0)
    for cell in product(["bare", "search", "calibrated"], matrix.LIBRARIES, KINDS):
        more = rng.choice(["numbers", "words", "booleans"]), rng.random() < 0.5
        is_quick = cell[:2] == ("bare", "sklearn")
        yield pytest.param((*cell, *more), marks=() if is_quick else pytest.mark.slow, id=str(cell))


@pytest.mark.filterwarnings("ignore::UserWarning:xgboost")
@pytest.mark.parametrize("cell", list(cells()))
def test_every_request_that_was_answered_is_answered_in_the_same_form(store, cell):
    typed, plain = promoted_repair(store, *cell)
    old, new = map(mlflow.pyfunc.load_model, ["models:/m/1", "models:/m@champion"])
    sent = [typed, typed[:1], plain, plain.iloc[:, ::-1], plain.assign(more=1.0)]
    sent += [plain.to_dict("records"), plain.to_dict("list"), plain.to_numpy()]
    n_answered = 0
    for request in sent:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                before = old.predict(request)
        except Exception:
            continue
        n_answered += 1
        assert form_of(new.predict(request)) == form_of(before), type(request)
    assert n_answered >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        ("bare", "sklearn", "category", "words", True),
        ("search", "lightgbm", "number", "booleans", False),
    ],
)
def test_so_is_every_request_to_a_server(store, cell, tmp_path):
    _, plain = promoted_repair(store, *cell)
    bodies = [
        {"dataframe_split": plain.to_dict("split")},
        {"dataframe_records": plain.to_dict("records")},
        {"inputs": plain.to_dict("list")},
        {"instances": plain.to_dict("records")},
        {"inputs": plain.to_numpy().tolist()},
    ]
    forms = []
    for uri in ("models:/m/1", "models:/m@champion"):
        folder = mlflow.artifacts.download_artifacts(uri, dst_path=f"served{len(forms)}")
        with Server(tmp_path, "models", "serve", "-m", folder, "--env-manager", "local") as server:
            replies = [requests.post(f"{server.url}/invocations", json=body) for body in bodies]
        forms.append({k: form_of(r.json()["predictions"]) for k, r in enumerate(replies) if r.ok})
    assert len(forms[0]) >= 2
    assert forms[0].items() <= forms[1].items()
