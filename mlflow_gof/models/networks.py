"""The ways to get probabilities out of Hugging Face pipelines and PyTorch modules."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..config import Options
from .routes import Method

TEXT_COLUMNS = ("text", "text_pair", "sequences", "candidate_labels", "hypothesis_template")
_ZERO_SHOT = "zero-shot-classification"


def is_text_pipeline(raw: Any) -> bool:
    bases = {base.__name__ for base in type(raw).__mro__}
    return bool(bases & {"TextClassificationPipeline", "ZeroShotClassificationPipeline"})


def id2label(raw: Any) -> list[Any] | None:
    """Return the class names in a Hugging Face model's config, in order, or ``None``.

    The defaults LABEL_0, LABEL_1, ... do not count, nor do those of a zero-shot pipeline.
    """
    config = getattr(getattr(raw, "model", raw), "config", None)
    names = getattr(config, "id2label", None)
    if not isinstance(names, dict) or getattr(raw, "task", None) == _ZERO_SHOT:
        return None
    ordered = [names[k] for k in sorted(names, key=int)]
    is_default = all(re.fullmatch(r"LABEL_\d+", str(name)) for name in ordered)
    return None if is_default or len(ordered) < 2 else ordered


def pipeline_method(pipeline: Any, options: Options, settings: dict[str, Any]) -> Method:
    """Return a method that calls a text pipeline directly.

    It scores every class, however few the pyfunc would list, unless the options ask for the top
    label or for hard labels.
    """

    def classify(rows: Any) -> Any:
        texts = _texts(rows)
        if isinstance(rows, pd.DataFrame) and "text_pair" in rows:
            texts = rows[["text", "text_pair"]].to_dict("records")
        if options.output == "top_label" or options.gives_labels:
            return pipeline(texts, **settings)
        return pipeline(texts, **{**settings, "top_k": None})

    def zero_shot(rows: Any) -> Any:
        columns = [name for name in TEXT_COLUMNS[3:] if name in getattr(rows, "columns", ())]
        by_row = rows[columns].to_dict("records") if columns else [{}] * len(rows)
        answers = []
        for text, row_settings in zip(_texts(rows), by_row, strict=True):
            given = {"candidate_labels": options.classes, **settings, **row_settings}
            labels = _candidate_labels(given.pop("candidate_labels"))
            answer = pipeline(text, labels, **given)
            answers.append({"labels": answer["labels"], "scores": answer["scores"]})
        return answers

    call = zero_shot if pipeline.task == _ZERO_SHOT else classify
    feeds = ("table", "documents")
    return Method(type(pipeline).__name__, call, id2label=id2label(pipeline), feeds=feeds)


def half_precision_methods(module: Any) -> Iterator[Method]:
    """Yield the forward pass of a PyTorch module, if its parameters are in half precision.

    MLflow can neither feed such a module nor read what it returns.
    """
    import torch

    first = next(module.parameters(), None)
    if first is None or first.dtype not in (torch.float16, torch.bfloat16):
        return

    def forward(array: Any) -> Any:
        tensor = torch.tensor(array, device=first.device)
        with torch.no_grad():
            return module(tensor.to(first.dtype) if tensor.is_floating_point() else tensor)

    name = f"{type(module).__name__}.forward"
    yield Method(name, forward, id2label=id2label(module), feeds=("tensors", "arrays"))


def _texts(rows: Any) -> list[Any]:
    """Return the rows' texts as a list, with "" for a missing one."""
    if not isinstance(rows, pd.DataFrame):
        return [str(text) for text in pd.Series(list(rows)).explode().fillna("")]
    name = next((name for name in ("text", "sequences") if name in rows), None)
    if name is None:
        raise ValueError('it reads one column of text. Call that column "text"')
    return _texts(rows[name])


def _candidate_labels(labels: Any) -> Any:
    """Return the labels as a zero-shot pipeline takes them, parsing a list written as JSON."""
    if labels is None:
        raise ValueError(
            "it needs candidate labels. Pass label_list, or a column called candidate_labels"
        )
    if isinstance(labels, str):
        return json.loads(labels) if labels.startswith("[") else labels
    return [str(label) for label in labels]
