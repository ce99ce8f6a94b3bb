"""Infer the likeliest reading of an output from its form and names.

No row's label is looked at.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.labels import Labels, covers, locate, loose, plain, sorted_labels
from ..data.limits import check_probability_size
from ..errors import GofError, examples
from . import ranked, values
from .classes import class_in_name, classes_from_names, infer_classes, translation
from .forms import unclear
from .output import Output
from .reading import Reading, predicted_labels

# The mean probability that may be shared evenly among unlisted labels. A higher limit accepts
# shorter lists of tokens, but tests more probability that the model never stated.
_MOST_UNLISTED = 0.01


def infer_reading(output: Output, labels: Labels, options: Options) -> Reading:
    """Infer the classes and the scale, translating where the model names classes differently."""
    given = None if options.classes is None else [plain(label) for label in options.classes]
    if given is not None and len(set(given)) < max(len(given), 2):
        raise GofError(
            f"label_list (classes) must name two or more classes, each once; got {examples(given)}."
        )
    names = translation(labels.present, given, output.id2label)
    if names is None:
        return _with_shared_names(output, labels, given, options)

    def model_name(label: Any) -> Any:
        (k,) = locate([label], list(names))
        return label if k < 0 else list(names.values())[k]

    labels = Labels(labels.codes, [model_name(label) for label in labels.distinct])
    options = replace(options, pos_label=model_name(options.pos_label))
    reading = _with_shared_names(output, labels, list(names.values()), options)
    places = locate(reading.classes, list(names.values()))
    if (places < 0).any():
        return reading
    # A data set need not number the classes as the model does.
    order = "guessed" if given is None else "given"
    classes = [list(names)[k] for k in places]
    return replace(reading, classes=classes, spellings=reading.classes, order=order)


def _with_shared_names(
    output: Output, labels: Labels, given: list[Any] | None, options: Options
) -> Reading:
    """Infer the reading when the holdout and the model call the classes by the same names."""
    present = labels.present
    if options.gives_labels:
        seen = [*present, *predicted_labels(output).present]
        distinct = {loose(label): label for label in seen[::-1]}.values()
        classes = output.classes or given or sorted_labels(list(distinct))
        check_probability_size(len(output.values), len(classes))
        return Reading(classes, options.output)
    if output.cut_from:
        reading = _of_columns(output, labels, given, "probabilities", options)
        return replace(reading, form="number", is_partial=True)
    check_probability_size(*output.values.shape)
    known = given or output.classes or output.id2label
    label_in = _label_column(output, known or present)
    output = output.with_labels_in(label_in)
    if output.are_tokens and _has_non_class_tokens(output, given, options):
        return _of_tokens(output, known or sorted_labels(present), options)
    is_lone = output.values.shape[1] == 1 and options.output != "top_label"
    if output.returned_labels is not None and (known or is_lone):
        output = ranked.without_strays(output, known or present, bool(known))
    if options.output == "auto" and not (output.are_probabilities or output.scale):
        _refuse_hard_labels(output, len(present))
    numbers = values.as_floats(output.values)
    kind = _infer_kind(output, numbers, options)
    if _follows_labels(output, numbers, known or present, kind, options):
        return replace(_of_returned_labels(output, labels, known, kind, options), label_in=label_in)
    reading = _of_columns(output, labels, given, kind, options)
    if options.output == "top_label" and len(reading.classes) > 2:
        return replace(reading, is_partial=True)
    # For a raw margin m, the predict_proba of a booster returns 1 - m and m.
    is_margin = kind == "logits" and numbers.shape[1] == 2 and not values.in_range(numbers)
    is_margin = is_margin and np.allclose(numbers.sum(axis=1), 1, atol=1e-4)
    return replace(reading, form="margin") if is_margin else reading


def _label_column(output: Output, known: Sequence[Any]) -> Any:
    """Find the model's column of labels by its values, where the names did not show it.

    Return ``None`` if the output already has such labels, or if no column holds any of ``known``.
    """
    if output.beside is None or output.is_table:
        return None

    def share(cells: Any) -> float:
        return float(np.mean(Labels.read(np.asarray(cells, object)).encode(known) >= 0))

    if output.returned_labels is not None and share(output.returned_labels[:, 0]) > 0:
        return None
    shares = {name: share(column) for name, column in output.beside.items()}
    if max(shares.values(), default=0) > 0:
        return max(shares, key=shares.__getitem__)
    if output.pairing == "needs":
        raise unclear([*(output.names or ()), *output.beside.columns])
    return None


def _infer_kind(output: Output, numbers: np.ndarray, options: Options) -> str:
    """Return the scale of ``numbers``, the output's values as floats."""
    is_in_range = values.in_range(numbers)
    if options.output in ("logits", "logprobs") and not (output.are_probabilities and is_in_range):
        return options.output
    if output.scale == "logits" and not is_in_range and options.output == "auto":
        return "logits"
    is_log = output.scale == "logprobs" or (output.returned_labels is not None and not is_in_range)
    if is_log and values.are_logs(numbers) and options.output != "probabilities":
        return "logprobs"
    is_percent = not output.are_probabilities and values.are_percentages(numbers, output.names)
    if is_percent and output.returned_labels is not None and np.nanmax(numbers) <= 10:
        raise GofError(
            f"The scores beside the labels run up to {np.nanmax(numbers):g}, on a scale that is "
            "not known. Divide them by its top, so that 1 means certain."
        )
    return "percentages" if is_percent else "probabilities"


def _follows_labels(
    output: Output, numbers: np.ndarray, known: Sequence[Any], kind: str, options: Options
) -> bool:
    """Return whether each score belongs to the label beside it, and not to a fixed class."""
    if output.returned_labels is None or numbers.shape[1] > 1 or output.pairing == "paired":
        return output.returned_labels is not None
    returned = Labels.read(output.returned_labels[:, 0]).present
    n_known = int((locate(returned, known) >= 0).sum())
    label_in = output.returned_labels_in
    is_label = label_in is None or ranked.is_named_as_label(label_in)
    names_a_class = output.names and class_in_name(output.names[0], known) is not None
    is_of_one_class = options.probability_columns is not None and options.pos_label is not None
    if kind == "logits" or names_a_class or is_of_one_class or not (is_label or n_known):
        return False
    if len(returned) > 2:
        return (len(known) > 2 or n_known > 1) and output.classes is None
    chances = {"percentages": numbers / 100, "logprobs": np.exp(np.minimum(numbers, 0))}
    return ranked.is_score_of_label(output.returned_labels[:, 0], chances.get(kind, numbers)[:, 0])


def _has_non_class_tokens(output: Output, given: list[Any] | None, options: Options) -> bool:
    """Return whether only some tokens are classes, as when a language model acts as a judge.

    Otherwise every token is a class: the next word is tested, or all rows list the same few.
    """
    assert output.returned_labels is not None
    if given is not None or options.output == "top_label":
        return given is not None
    tokens = Labels.read(output.returned_labels.ravel()).distinct
    n_distinct = len(set(map(loose, tokens)))
    if pd.isna(output.returned_labels).any() or n_distinct != output.values.shape[1]:
        return True
    numbers = values.as_floats(output.values)
    sums = (np.exp(numbers) if values.are_logs(numbers) else numbers).sum(axis=1)
    return not np.allclose(sums, 1, atol=1e-3)


def _of_tokens(output: Output, classes: list[Any], options: Options) -> Reading:
    """Infer the reading of tokens, some of which spell the classes."""
    assert output.returned_labels is not None
    if len(classes) < 2:
        raise GofError(
            f"The labels are all {examples(classes)}, so it is not known which other tokens are "
            "classes. Pass every class in label_list."
        )
    check_probability_size(len(output.values), len(classes))
    kind = _infer_kind(output, values.as_floats(output.values), options)
    if kind == "logits":
        kind = "logprobs"  # which is all that a list of some tokens can hold
    reading = Reading(classes, kind, form="token", is_partial=options.output == "top_label")
    lists = reading.lists(output)
    commonest = pd.Series(output.returned_labels.ravel()).value_counts().index[:20].tolist()
    if lists.is_empty.all():
        raise ranked.not_the_holdouts(commonest, classes)
    _refuse_split_labels([c for k, c in enumerate(classes) if k not in lists.ranks], commonest)
    lacks_several = ~lists.is_empty & ((lists.ranks >= 0).sum(axis=1) < len(classes) - 1)
    unlisted = np.mean(lacks_several * (1 - lists.chances.sum(axis=1)))
    if unlisted > _MOST_UNLISTED and not reading.is_partial:
        raise GofError(
            f"The tokens listed leave out some of the {len(classes):,} labels, which may hold "
            f"{unlisted:.0%} of the probability. Ask for more top_logprobs, or set "
            "output='top_label' to test what is listed; for a judge, pass label_list with it."
        )
    return reading


def _refuse_split_labels(unseen: list[Any], tokens: list[Any]) -> None:
    """Raise if a label that no token spells begins with one of the ``tokens``."""
    for label in unseen:
        words = ((token, str(loose(token))) for token in tokens)
        starts = [t for t, word in words if len(word) > 1 and str(loose(label)).startswith(word)]
        if starts:
            raise GofError(
                f"No token spells the label {label!r}, and {starts[0]!r} may be its beginning. "
                "Write each label of the holdout as its first token, or have the model answer "
                "in one token, such as a letter."
            )


def _of_returned_labels(
    output: Output, labels: Labels, given: list[Any] | None, kind: str, options: Options
) -> Reading:
    """Infer the reading of scores that each come with a label."""
    assert output.returned_labels is not None
    classes, are_numbers = None, False
    if given is None and options.output == "top_label":
        classes = ranked.vocabulary(output.returned_labels, labels)
    if classes is None:
        classes, are_numbers = ranked.returned_classes(
            output.returned_labels, labels.present, given
        )
    if len(classes) == 1:
        classes = _two_classes(classes, options.pos_label)
    listed = pd.notna(output.returned_labels).sum(axis=1)
    fewest = int(listed[listed > 0].min(initial=len(classes)))
    if fewest < len(classes) and kind == "logits" and output.pairing != "paired":
        raise GofError(
            "Logits of only some classes give no probabilities. Return probabilities, or set "
            "output='logprobs' if these are their logs."
        )
    is_partial = fewest < len(classes) - 1
    if is_partial and options.output != "top_label":
        raise GofError(
            f"The model scores only its top {fewest} of {len(classes)} labels "
            f"({examples(classes)}). Set output='top_label' to test what it does state, or make "
            "it return every class. If some of those are not classes, list the rest in label_list."
        )
    if not is_partial:
        check_probability_size(len(output.values), len(classes))
    if not are_numbers:
        return Reading(classes, kind, form="label", is_partial=is_partial)
    if given:
        order = "given"
    elif covers(range(len(classes)), classes):
        order = "named"
    else:
        order = "guessed"
    return Reading(classes, kind, order=order, form="number", is_partial=is_partial)


def _of_columns(
    output: Output, labels: Labels, given: list[Any] | None, kind: str, options: Options
) -> Reading:
    """Infer the reading of one column per class, or of a single column for two classes."""
    width, named, present = output.width, output.classes or output.id2label, labels.present
    indices = list(range(max(width, 2)))
    listed, given = given, given and given[: len(indices)]  # the model has never seen any others
    if named == indices and _are_encoded(indices, present, listed):
        named = None
    if named is None and output.names is not None and width > 1:
        named = classes_from_names(output.names, listed or present, given is not None)
    if named is not None:
        _check_count(named, width, "The model")
        if width > 1 or output.trained_on_indices:
            return Reading(named, kind)
        given = named  # it is still open which of the two a lone column is for
    elif output.trained_on_indices and covers(indices, given or present):
        return Reading(indices, kind, order="guessed")
    elif given is not None:
        _check_count(given, width, "label_list (classes)")
    order = "guessed" if given is None else "given"
    if given is None and (given := _levels_in_order(labels, len(indices))):
        order = "typed"
    if width > 1:
        return Reading(given or infer_classes(present, width), kind, order=order)
    if options.output == "top_label" and output.returned_labels is None:
        raise GofError(
            "output='top_label' needs each score's label beside it. Name both columns, as in "
            'probability_columns=["label", "score"].'
        )
    classes = given or _two_classes(present, options.pos_label)
    positive = _positive_class(classes, options.pos_label, output.names, labels.column)
    if positive is None:
        return Reading(classes, kind, 1, order)
    return Reading(classes, kind, positive, "given")


def _levels_in_order(labels: Labels, n_classes: int) -> list[Any] | None:
    """Return an ordered categorical's levels, all or those in use, if there are ``n_classes``."""
    levels, present = labels.order or [], set(labels.present)
    used = [level for level in levels if level in present]
    return next((some for some in (levels, used) if len(some) == n_classes), None)


def _are_encoded(indices: list[int], labels: Sequence[Any], given: list[Any] | None) -> bool:
    """Return whether a model's classes 0, 1, ... stand for other labels, as after LabelEncoder."""
    if given is not None:
        return len(given) >= len(indices) and not covers(given, indices)
    return len(labels) == len(indices) and bool((locate(labels, indices) < 0).all())


def _check_count(classes: list[Any], width: int, source: str) -> None:
    """Raise unless there is one column per class, or a single column for two classes."""
    if len(classes) != max(width, 2):
        noun = "columns" if width > 1 else "column"
        raise GofError(
            f"{source} has {len(classes)} classes ({examples(classes)}), but the probabilities "
            f"have {width} {noun}. There must be one column per class, or a "
            "single column for two classes."
        )


def _two_classes(labels: Sequence[Any], pos_label: Any) -> list[Any]:
    """Return the classes of a binary problem, taking ``pos_label`` as one if the labels lack it."""
    if pos_label is not None and len(labels) == 1 and not covers(labels, [plain(pos_label)]):
        return sorted_labels([*labels, plain(pos_label)])
    return infer_classes(labels, 2)


def _positive_class(
    classes: list[Any], pos_label: Any, names: list[Any] | None, target: Any
) -> int | None:
    """Return the position of a lone column's class, by ``pos_label`` or by the column's name.

    Return ``None`` if neither says which it is.
    """
    if pos_label is None:
        return class_in_name(names[0], classes, target) if names else None
    position = int(locate([plain(pos_label)], classes)[0])
    if position < 0:
        raise GofError(f"pos_label is {pos_label!r}, but the classes are {examples(classes)}.")
    return position


def _refuse_hard_labels(output: Output, n_labels: int) -> None:
    """Raise if a lone column holds words or whole numbers, unless they look like percentages."""
    if output.values.shape[1] > 1:
        return
    present = pd.Series(output.values[:, 0]).dropna()
    numbers = pd.to_numeric(present, errors="coerce").astype(float).dropna()
    is_whole_percent = n_labels <= 2 < numbers.nunique() and numbers.max() > 5
    if is_whole_percent or (len(present) and str(present.iloc[0]).rstrip().endswith("%")):
        return
    if len(present) and (numbers == numbers.round()).all():
        raise GofError(
            f"The predictions look like hard labels ({examples(present.unique(), 4)}), and the "
            "test needs probabilities. Log a model that has predict_proba, such as "
            "mlflow.sklearn.log_model(..., pyfunc_predict_fn='predict_proba'), or a pyfunc that "
            "returns probabilities. Or say what these are: output='labels' (always the same "
            "label), 'sampled' (drawn at random by the model) or 'probabilities'."
        )
