"""Saved models of every make give the numbers of gof_test on their own probabilities.

Each wrapper, library and column type meet once, with seeded labels and signatures.
GOF_FULL_MATRIX=1 runs every combination.
"""

import os
from decimal import Decimal
from itertools import product

import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from lightgbm import LGBMClassifier
from mlflow.models import infer_signature
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import VotingClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import OneHotEncoder

from mlflow_gof import GofError, gof_test
from mlflow_gof.analysis import run_test
from mlflow_gof.config import Options
from mlflow_gof.jobs.tables import open_table
from mlflow_gof.tracking.sources import ModelSource

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model's pyfunc gives every row", "ignore::UserWarning:xgboost"
)

WRAPPERS = {
    "bare": lambda m: m,
    "search": lambda m: GridSearchCV(m, {}, cv=2),
    "calibrated": lambda m: CalibratedClassifierCV(m, cv=2),
    "tuned": lambda m: TunedThresholdClassifierCV(m, cv=2, thresholds=5),
    "nested": lambda m: VotingClassifier(
        [("m", CalibratedClassifierCV(GridSearchCV(make_pipeline(m), {}, cv=2), cv=2))],
        voting="soft",
    ),
}
LIBRARIES = {
    "sklearn": LogisticRegression,
    "xgboost": lambda: xgboost.XGBClassifier(n_estimators=4, max_depth=2, enable_categorical=True),
    "lightgbm": lambda: LGBMClassifier(n_estimators=4, min_data_per_group=5, verbose=-1),
}
# From the column as it was in training to the column as a file or a database returns it.
COLUMNS = {
    "numbers as text": ("number", lambda c: c.astype(str)),
    "decimals": ("number", lambda c: c.map(lambda value: Decimal(str(value)))),
    "a stray word": ("number", lambda c: c.astype(object).mask(c.index == 7, "unknown")),
    "category as text": ("category", lambda c: c.astype(object)),
    "category in another order": ("category", lambda c: c.cat.reorder_categories([*"zyx"])),
    "coded category as text": ("coded", lambda c: c.astype(int).astype(str)),
    "documents": ("documents", lambda c: c),
}
LABELS = {
    "numbers": ([0, 1], [0, 1], {}),
    "words": (["no", "yes"], ["no", "yes"], {}),
    "booleans": ([False, True], [False, True], {}),
    "encoded": ([0, 1], ["stay", "leave"], {"label_list": ["stay", "leave"]}),
}


def rows(n, kind, seed):
    rng = np.random.default_rng(seed)
    a, level = rng.normal(size=n).round(2), rng.integers(3, size=n)
    y = (rng.random(n) < expit(a + level - 1)).astype(int)
    if kind == "documents":
        words = rng.integers(10**6, size=n)
        texts = [f"w{k} s{round(v)} id{w}" for k, v, w in zip(level, 3 + a, words, strict=True)]
        return pd.DataFrame({"c": texts}), y
    column = {
        "number": level + rng.random(n).round(2),
        "category": pd.Categorical(np.array([*"xyz"])[level]),
        "coded": pd.Categorical(np.array([30, 10, 20])[level]),
    }[kind]
    return pd.DataFrame({"a": a, "c": column}), y


def estimator(library, kind):
    model = LIBRARIES[library]()
    if kind == "documents":
        return make_pipeline(make_union(TfidfVectorizer()), model)
    if library == "sklearn" and kind != "number":
        encoder = OneHotEncoder(handle_unknown="ignore")
        steps = make_column_transformer((encoder, ["c"]), remainder="passthrough")
        return make_pipeline(steps, model)
    return model


def entered(model, table, options):
    with open_table(table, "label", options) as opened:
        return opened.with_model(ModelSource(model), options).sample


def refusal(library, column):
    """The only cells that may be refused."""
    if column == "a stray word":
        return "unknown"
    is_by_codes = library == "xgboost" and not hasattr(xgboost.Booster, "get_categories")
    return "only by its codes" if is_by_codes and column.endswith("category as text") else None


def cells():
    rest = list(product(LABELS, ["signed", "unsigned"]))
    rng = np.random.default_rng(0)
    for cell in product(WRAPPERS, LIBRARIES, COLUMNS):
        some = rest if os.environ.get("GOF_FULL_MATRIX") else [rest[rng.integers(len(rest))]]
        marks = () if cell[0] in ("bare", "tuned") else pytest.mark.slow
        yield from (pytest.param(*cell, *more, marks=marks) for more in some)


@pytest.mark.parametrize(("wrapper", "library", "column", "labels", "signature"), list(cells()))
def test_cell(tmp_path, wrapper, library, column, labels, signature):
    kind, spoil = COLUMNS[column]
    trained_on, written_as, options = LABELS[labels]
    if library == "xgboost":  # which takes nothing else
        trained_on = [0, 1]
        if column.endswith("order") and not hasattr(xgboost.Booster, "get_categories"):
            pytest.skip("Before 3.1 the served model goes by the table's codes too.")
    (train, y_train), (X, y) = rows(200, kind, 1), rows(80, kind, 2)
    own = (lambda frame: frame["c"]) if kind == "documents" else (lambda frame: frame)
    model = WRAPPERS[wrapper](estimator(library, kind))
    model.fit(own(train), np.array(trained_on)[y_train])
    plain = X.astype({"c": {"category": object, "coded": int}.get(kind, X["c"].dtype)})
    mlflow.sklearn.save_model(
        model,
        tmp_path / "m",
        signature=infer_signature(plain) if signature == "signed" else None,
        pip_requirements=[],
        serialization_format="cloudpickle",
    )
    table = X.assign(c=spoil(X["c"])).iloc[:, ::-1]
    plainly = {"report": False, "n_folds": 2, "n_jobs": 1, "references": []}
    parsed = Options.parse({**options, **plainly})
    loaded, y = mlflow.pyfunc.load_model(tmp_path / "m"), np.array(written_as)[y]
    if message := refusal(library, column):
        with pytest.raises(GofError, match=message):
            entered(loaded, table.assign(label=y), parsed)
        return
    holdout = entered(loaded, table.assign(label=y), parsed)
    proba = model.predict_proba(own(X))
    assert holdout.proba == pytest.approx(proba, abs=1e-6)
    # Scores that might be out of fold get no exact test, so the model's run may have one more.
    expected = gof_test(table, y, proba, written_as, **plainly).metrics
    metrics = run_test(holdout, parsed).metrics
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, abs=1e-5)
