"""The ways to get probabilities out of each kind of logged model, the likeliest first."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import mlflow_internals
from ..config import Options
from . import networks
from .params import accepted_by
from .record import Record, classes_of
from .routes import Method
from .wrappers import last_step, library_of

_ONE_AGAINST_ALL = ("multiclassova", "multiclass_ova", "ova", "ovr")


def methods_of(model: Any, options: Options, params: dict[str, Any]) -> tuple[list[Method], Record]:
    """Return the methods to try, the likeliest first, and what the model records of its input.

    The last method is the pyfunc's ``predict``, which for most flavors returns hard labels.
    """
    if mlflow_internals.is_served(model):
        served = partial(mlflow_internals.predict_served, model, params=params)
        return [Method("the served predict", served, is_pyfunc=True)], Record()
    call = partial(model.predict, params=params) if params else model.predict
    pyfunc = Method("predict", call, is_pyfunc=True)
    try:
        raw = model.get_raw_model()
    except (AttributeError, NotImplementedError):
        raw = model.predict if networks.is_text_pipeline(model.predict) else None
    if hasattr(
        raw, "corrected_table"
    ):  # a corrected model, which carries its own copy of the class
        table = partial(raw.corrected_table, params=params)
        return [replace(pyfunc, call=table)], Record()
    if networks.is_text_pipeline(raw):
        settings = {**(getattr(model, "model_config", None) or {}), **params}
        method = networks.pipeline_method(raw, options, settings)
        return [method, pyfunc], Record(if_present=networks.TEXT_COLUMNS)
    pyfunc = replace(pyfunc, id2label=networks.id2label(raw))
    if hasattr(raw, "state_dict") and hasattr(raw, "parameters"):
        return [*networks.half_precision_methods(raw), pyfunc], Record()
    if raw is None:
        python_model, context = mlflow_internals.python_model_and_context(model)
        pyfunc = replace(pyfunc, classes=classes_of(python_model))
        return [*_python_model(python_model, context, options, params), pyfunc], Record()
    adapter = _ADAPTERS.get((library_of(raw), type(raw).__name__ == "Booster"), _estimator)
    return [*adapter(raw, options, params), pyfunc], _record(raw)


def _record(raw: Any) -> Record:
    """Return what the underlying model records of its input columns."""
    if library_of(raw) == "statsmodels":
        names = _statsmodels_columns(raw)
        return Record(columns=names and [name for name in names if name != "const"])
    if library_of(raw) == "onnxruntime":
        first, *others = inputs = raw.get_inputs()
        width = first.shape[1] if len(first.shape) == 2 else None
        if others:
            return Record(columns=[spec.name for spec in inputs])
        return Record(n_columns=width if isinstance(width, int) else None)
    return Record.of(raw)


def _estimator(raw: Any, options: Options, params: dict[str, Any]) -> Iterator[Method]:
    """Yield the method that suits the ``output`` option, of a scikit-learn-style estimator."""

    def bound(name: str) -> Callable[[Any], Any]:
        call = getattr(raw, name)
        return partial(call, **accepted_by(call, params)) if is_xgboost else call

    if not hasattr(raw, "get_params"):
        return
    is_xgboost = library_of(raw) == "xgboost"
    title, twin = type(raw).__name__, bound("predict") if hasattr(raw, "predict") else None
    classes = classes_of(raw, options.output_number)
    if hasattr(raw, "predict_proba") and not options.gives_labels:
        # XGBClassifier calls its classes 0, 1, ..., whatever they mean.
        is_encoded = library_of(last_step(raw)) == "xgboost"
        yield Method(
            f"{title}.predict_proba",
            _normalised_if_needed(
                bound("predict_proba"), getattr(last_step(raw), "objective", None)
            ),
            None if is_encoded else classes,
            gives_probabilities=getattr(raw, "objective", None) != "binary:hinge",
            trained_on_indices=is_encoded,
            twin=twin,
        )
    elif options.output == "logits" and hasattr(raw, "decision_function"):
        yield Method(f"{title}.decision_function", raw.decision_function, classes, twin=twin)
    elif twin is not None:
        yield Method(f"{title}.predict", twin, classes, twin=twin)


def _python_model(
    model: Any, context: Any, options: Options, params: dict[str, Any]
) -> Iterator[Method]:
    """Yield a ``PythonModel``'s ``predict_proba``, if it has one that suits the options."""
    if options.gives_labels or options.prediction_names or not hasattr(model, "predict_proba"):
        return
    call = model.predict_proba
    parameters = inspect.signature(call).parameters
    required = [p for p in parameters.values() if p.default is p.empty]
    if len(required) > 1 and required[0].name in ("context", "ctx", "_context", "_"):
        call = partial(call, context)
    named = {"params": params or None} if "params" in parameters else accepted_by(call, params)
    if options.params and "params" not in named and not set(options.params) <= set(named):
        return
    are_probabilities = options.output != "logits"
    yield Method("predict_proba", partial(call, **named), classes_of(model), are_probabilities)


def _xgboost_booster(booster: Any, options: Options, params: dict[str, Any]) -> Iterator[Method]:
    """Yield a bare booster's ``predict``, with a link if its objective gives no probabilities."""
    import xgboost

    objective = json.loads(booster.save_config())["learner"]["objective"]["name"]
    links = {"multi:softmax": partial(special.softmax, axis=1), "binary:logitraw": special.expit}
    link = None if options.gives_labels else links.get(objective)
    named = accepted_by(booster.predict, params)

    def run(table: Any, **more: Any) -> np.ndarray:
        return booster.predict(xgboost.DMatrix(table, enable_categorical=True), **(named | more))

    def predict(table: Any) -> np.ndarray:
        output = run(table, output_margin=link is not None)
        return output if link is None else link(output)

    is_classifier = objective in (*links, "multi:softprob", "binary:logistic")
    yield Method("Booster.predict", predict, None, is_classifier, True, twin=run)


def _lightgbm_booster(booster: Any, options: Options, params: dict[str, Any]) -> Iterator[Method]:
    """Yield a bare booster's ``predict``, normalised if its objective is one-against-all."""
    objective = str(booster.params.get("objective"))
    call = _normalised_if_needed(booster.predict, objective)
    is_classifier = objective.startswith(
        ("binary", "multiclass", "cross_entropy", *_ONE_AGAINST_ALL)
    )
    yield Method("Booster.predict", call, None, is_classifier, True, twin=booster.predict)


def _normalised_if_needed(predict: Callable[[Any], Any], objective: Any) -> Callable[[Any], Any]:
    """Scale LightGBM's one-against-all scores to sum to 1, as scikit-learn does for such models."""

    def normalised(table: Any) -> np.ndarray:
        scores = predict(table)
        return scores / scores.sum(axis=1, keepdims=True)

    return normalised if objective in _ONE_AGAINST_ALL else predict


def _statsmodels(results: Any, options: Options, params: dict[str, Any]) -> Iterator[Method]:
    """Yield the results' ``predict``, on the training columns with any constant added."""
    names = _statsmodels_columns(results)

    def predict(table: Any) -> Any:
        if names and isinstance(table, pd.DataFrame):
            table = table.assign(const=1.0)[names]  # what add_constant adds
        return results.predict(table)

    classes = None if names else _formula_classes(results.model)
    title = f"{type(results.model).__name__}.predict"
    yield Method(title, predict, classes, trained_on_indices=True, twin=results.predict)


def _statsmodels_columns(results: Any) -> list[Any] | None:
    """Return the training columns, or ``None`` for a model fitted on an array or by a formula."""
    exog, has_formula = results.model.data.orig_exog, getattr(results.model, "formula", None)
    return list(exog.columns) if has_formula is None and isinstance(exog, pd.DataFrame) else None


def _formula_classes(model: Any) -> list[Any] | None:
    """Return the classes of a formula's text or boolean target, or ``None``.

    A formula spreads such a target over columns y[a], y[b], ...
    """
    names = model.data.ynames if isinstance(model.data.ynames, list) else []
    levels = [re.fullmatch(r"[^\[]*\[(.*)\]", name) for name in names]
    if not levels or not all(levels):
        return None
    classes = [level[1] for level in levels if level]
    # A binomial GLM predicts the first of them, where others predict the last.
    return classes[::-1] if hasattr(model, "family") else classes


_ADAPTERS = {  # by library, and whether it is a bare booster
    ("xgboost", True): _xgboost_booster,
    ("lightgbm", True): _lightgbm_booster,
    ("statsmodels", False): _statsmodels,
}
