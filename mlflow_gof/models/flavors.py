"""How to get probabilities out of each kind of logged model."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from packaging.version import Version
from scipy import special

from .. import mlflow_internals
from ..config import Options
from ..holdout.labels import plain


@dataclass(frozen=True)
class Method:
    """A way to call a model, and what the model says about its input and output."""

    call: Callable[[Any], Any]
    classes: list[Any] | None = None
    columns: list[Any] | None = None  # that it was trained on, in order
    n_columns: int | None = None
    gives_probabilities: bool = False
    trained_on_indices: bool = False
    is_pyfunc: bool = False  # MLflow enforces the signature on this call


def choose_method(model: Any, options: Options) -> Method:
    """Prefer the raw model: the pyfunc of most flavors returns hard labels."""
    if mlflow_internals.is_served(model):
        return Method(partial(mlflow_internals.predict_served, model), is_pyfunc=True)
    raw, library = _raw_model(model)
    wants_labels = options.output in ("labels", "sampled")
    if raw is None:
        return _python_model_method(model, options, wants_labels)
    known = {"classes": _classes(raw), "columns": _columns(raw), "n_columns": _n_columns(raw)}
    first_step, last_step = (raw.steps[k][1] if hasattr(raw, "steps") else raw for k in (0, -1))
    reads_text = hasattr(first_step, "build_analyzer")
    prepare = _text_column if reads_text else partial(_with_categories, library=library)

    def through(call: Callable[[Any], Any], **facts: Any) -> Method:
        return Method(lambda table: call(prepare(table)), **{**known, **facts})

    if hasattr(raw, "predict_proba") and not wants_labels:
        # XGBClassifier calls its classes 0, 1, ..., whatever they mean.
        is_encoded = type(last_step).__module__.startswith("xgboost")
        return through(
            raw.predict_proba,
            gives_probabilities=getattr(raw, "objective", None) != "binary:hinge",
            **({"classes": None, "trained_on_indices": True} if is_encoded else {}),
        )
    if options.output == "logits" and hasattr(raw, "decision_function"):
        return through(raw.decision_function)
    if type(raw).__name__ == "Booster" and library == "xgboost":
        call, gives_probabilities = _xgboost_booster(raw, wants_labels)
        return through(call, gives_probabilities=gives_probabilities, trained_on_indices=True)
    if type(raw).__name__ == "Booster" and library == "lightgbm":
        objective = str(raw.params.get("objective"))
        call = partial(_normalised, raw) if objective == "multiclassova" else raw.predict
        is_classifier = objective.startswith(("binary", "multiclass", "cross_entropy"))
        return through(call, gives_probabilities=is_classifier, trained_on_indices=True)
    if library == "statsmodels":
        return _statsmodels_method(raw)
    if library == "sklearn":
        return through(raw.predict)
    return Method(model.predict, is_pyfunc=True)


def _raw_model(model: Any) -> tuple[Any, str]:
    try:
        raw = model.get_raw_model()
    except (AttributeError, NotImplementedError):
        return None, ""
    return raw, type(raw).__module__.partition(".")[0]


def _python_model_method(model: Any, options: Options, wants_labels: bool) -> Method:
    python_model, context = mlflow_internals.python_model_and_context(model)
    picks_column = options.predictions is not None or options.probability_columns is not None
    classes = _classes(python_model)
    if wants_labels or picks_column or not hasattr(python_model, "predict_proba"):
        return Method(model.predict, classes, is_pyfunc=True)
    call = python_model.predict_proba
    required = [p for p in inspect.signature(call).parameters.values() if p.default is p.empty]
    if len(required) > 1 and required[0].name in ("context", "ctx", "_context", "_"):
        call = partial(call, context)
    return Method(call, classes, gives_probabilities=options.output != "logits")


def _classes(raw: Any) -> list[Any] | None:
    classes = getattr(raw, "classes_", None)
    if classes is None or any(np.ndim(label) for label in classes):  # several outputs
        return None
    return [plain(label) for label in classes] or None


def _columns(raw: Any) -> list[Any] | None:
    for attribute in ("feature_names_in_", "feature_names_", "feature_names", "feature_name"):
        names = getattr(raw, attribute, None)
        if names is not None:
            names = list(names() if callable(names) else names)
            # LightGBM and CatBoost invent these for a model that was trained on an array.
            invented = ([f"{stem}{j}" for j in range(len(names))] for stem in ("Column_", ""))
            return None if names in invented else names
    return None


def _n_columns(raw: Any) -> int | None:
    for attribute in ("n_features_in_", "num_features", "num_feature"):
        count = getattr(raw, attribute, None)
        if count:
            return int(count() if callable(count) else count)
    return None


def _text_column(table: Any) -> Any:
    """A text vectoriser takes documents. Given a table, it would read the column names."""
    frame = pd.DataFrame(table)
    text = [column for _, column in frame.items() if pd.api.types.is_string_dtype(column.dtype)]
    if len(text) != 1:
        raise ValueError(f"it reads one column of text, and the table has {len(text)}")
    return text[0]


def _with_categories(table: Any, library: str) -> Any:
    """Files hold categories as text. These libraries map them back by name."""
    if library not in ("lightgbm", "xgboost") or not isinstance(table, pd.DataFrame):
        return table
    if library == "xgboost":
        import xgboost

        if Version(xgboost.__version__) < Version("3.1"):  # it would go by codes, not by names
            return table
    text = [name for name, dtype in table.dtypes.items() if pd.api.types.is_string_dtype(dtype)]
    return table.astype(dict.fromkeys(text, "category")) if text else table


def _xgboost_booster(booster: Any, wants_labels: bool) -> tuple[Callable[[Any], Any], bool]:
    import xgboost

    objective = json.loads(booster.save_config())["learner"]["objective"]["name"]
    links = {"multi:softmax": partial(special.softmax, axis=1), "binary:logitraw": special.expit}
    link = None if wants_labels else links.get(objective)

    def predict(table: Any) -> np.ndarray:
        matrix = xgboost.DMatrix(table, enable_categorical=True)
        output = booster.predict(matrix, output_margin=link is not None)
        return output if link is None else link(output)

    return predict, objective in (*links, "multi:softprob", "binary:logistic")


def _normalised(booster: Any, table: Any) -> np.ndarray:
    """One-against-all scores, scaled to sum to 1 as scikit-learn does for such models."""
    scores = booster.predict(table)
    return scores / scores.sum(axis=1, keepdims=True)


def _statsmodels_method(results: Any) -> Method:
    data = results.model.data
    has_formula = getattr(results.model, "formula", None) is not None
    if has_formula or not isinstance(data.orig_exog, pd.DataFrame):
        return Method(results.predict, _formula_classes(results.model), trained_on_indices=True)
    names = list(data.orig_exog.columns)

    def predict(table: Any) -> Any:
        if isinstance(table, pd.DataFrame):
            table = table.assign(const=1.0)[names]  # what add_constant adds
        return results.predict(table)

    return Method(predict, columns=[n for n in names if n != "const"], trained_on_indices=True)


def _formula_classes(model: Any) -> list[Any] | None:
    """A formula spreads a text or boolean target over columns y[a], y[b], ..."""
    names = model.data.ynames
    levels = (
        [re.fullmatch(r"[^\[]*\[(.*)\]", name) for name in names] if isinstance(names, list) else []
    )
    if not levels or not all(levels):
        return None
    classes = [level[1] for level in levels if level]
    # A binomial GLM predicts the first of them, where others predict the last.
    return classes[::-1] if hasattr(model, "family") else classes
