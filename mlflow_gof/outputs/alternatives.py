"""Detect a misread output, by likelihood ratios against its alternative interpretations.

The alternatives are another order of the classes, another scale for a single score, and another
label that the score belongs to. With p the chosen probabilities, q an alternative's, y the labels
and e a small floor, row i gains

    g_i = log(q_i[y_i] + e) - log(p_i[y_i] + e).

On n rows, an alternative that is the best of m candidates fits far better if

    sum(g) >= max(10 + log(m), 3 * sd(g) * sqrt(n), 0.002 * n).

If p is true, the likelihood ratio has mean at most 1, so by Markov's inequality and a union bound
the first term is exceeded with probability at most exp(-10), the floor aside. The rule is this
project's own.

An alternative leads to an error or a warning and is never adopted, because a model whose
probabilities really are reversed has to fail.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ..config import Options
from ..data.labels import Labels, covers
from ..errors import GofError, examples
from ..stats.arrays import pick
from . import values
from .classes import words_in_name
from .output import Output
from .reading import Reading

# Cost caps. Matching columns to classes takes time cubic in the number of classes.
_MOST_ROWS, _MOST_CELLS, _MOST_CLASSES = 100_000, 2_000_000, 1000
# The floor e bounds each row's gain, so that a few rows cannot decide.
_FLOOR = 1e-4
# The three thresholds of the formula. Higher ones miss more misread outputs, and lower ones refuse
# more outputs that were read correctly. The second matters where neither reading is true, and the
# third keeps a negligible gain from counting on a large table.
_MIN_GAIN = 10.0
_MIN_Z = 3.0
_MIN_GAIN_PER_ROW = 0.002
_ORDER = (
    "Name the class of a lone column with pos_label, or the order of several with label_list "
    "(classes= in gof_test)."
)


@dataclass(frozen=True)
class _Alternative:
    """Another reading of the output, with the words that describe it and that ask for it."""

    proba: np.ndarray  # in the order of the chosen reading's classes
    name: str
    remedy: str
    is_open: bool  # neither the user nor the model has confirmed the chosen reading
    log_n_tried: float = 0.0  # the log of the number of readings that this is the best of


def reading_warnings(
    reading: Reading,
    output: Output,
    options: Options,
    rows: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray | None,
) -> Iterator[str]:
    """Yield warnings about the reading, or raise if a guessed one is clearly wrong.

    ``rows``, of shape (n,), are the positions in ``output`` that have a prediction. ``labels`` and
    ``weights`` have the same shape. A label is negative if the model lacks that class.
    """
    yield from output.warnings
    some = _sample(labels, weights, len(reading.classes))
    if not len(some) or reading.is_partial or reading.is_of_labels:
        return
    output, labels = output.take(rows[some]), labels[some]
    proba = reading.probabilities(output)
    yield from _guesses_warnings(reading, output, proba, labels)
    alternatives = [
        *_other_order(reading, output, proba, labels),
        *_other_lone_readings(reading, output, options, proba, labels),
    ]
    gains = [far_better_by(other.proba, proba, labels, other.log_n_tried) for other in alternatives]
    if not any(gains):
        return
    best = alternatives[int(np.argmax(gains))]
    message = (
        f"The predictions were read as {reading.describe()}, but they fit the labels far better "
        f"{best.name}."
    )
    if best.is_open:
        raise GofError(f"{message} {best.remedy} A model that is really this wrong then fails.")
    yield f"{message} If they were misread, this result is wrong. {best.remedy}"


def far_better_by(
    alternative: np.ndarray, chosen: np.ndarray, labels: np.ndarray, log_n_tried: float = 0.0
) -> float:
    """Return the alternative's gain in log likelihood, or 0 if it does not fit far better.

    ``alternative`` and ``chosen`` have shape (rows, classes), and ``labels`` has shape (rows,).
    ``log_n_tried`` is log(m) in the module's formula.
    """
    is_known = (labels >= 0) & ~np.isnan(alternative[:, 0] + chosen[:, 0])
    if not is_known.any():
        return 0.0
    ratios, labels = _logs(alternative[is_known]) - _logs(chosen[is_known]), labels[is_known]
    gains = pick(ratios, labels)
    noise = gains.std() * np.sqrt(len(gains))
    if gains.sum() < max(_MIN_GAIN + log_n_tried, _MIN_Z * noise, _MIN_GAIN_PER_ROW * len(gains)):
        return 0.0
    # A shift in the classes' rates can favour an alternative that sorts the rows worse.
    sorting = pick(ratios - ratios.mean(axis=0), labels)
    is_worse = sorting.sum() < -_MIN_Z * sorting.std() * np.sqrt(len(sorting)) - 1e-6
    return 0.0 if is_worse else float(gains.sum())


def labels_look_swapped(
    proba: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None
) -> bool:
    """Return whether the (rows, classes) probabilities fit far better in another class order."""
    some = _sample(labels, weights, proba.shape[1])
    proba, labels = proba[some], labels[some]
    if (likeliest := _likeliest_order(proba, labels)) is None:
        return False
    columns, log_n_tried = likeliest
    return far_better_by(proba[:, columns], proba, labels, log_n_tried) > 0


def _sample(labels: np.ndarray, weights: np.ndarray | None, n_classes: int) -> np.ndarray:
    """Return the positions of a bounded sample of the rows whose label the model knows."""
    rows, rng = np.flatnonzero(labels >= 0), np.random.default_rng(0)
    if weights is not None and len(rows):
        # Each row in proportion to its weight, and at most once, which keeps them independent.
        rows = rows[rng.random(len(rows)) * np.quantile(weights[rows], 0.99) < weights[rows]]
    most = min(_MOST_ROWS, _MOST_CELLS // n_classes)
    return rows if len(rows) <= most else rows[rng.random(len(rows)) < most / len(rows)]


def _other_order(
    reading: Reading, output: Output, proba: np.ndarray, labels: np.ndarray
) -> Iterator[_Alternative]:
    """Yield the order of the columns with the highest likelihood, unless it is the chosen one."""
    if (likeliest := _likeliest_order(proba, labels)) is None:
        return
    columns, log_n_tried = likeliest
    name = f"in another order: {examples([reading.classes[k] for k in np.argsort(columns)], 5)}"
    if reading.positive is not None:
        name = f"in another order, as those of {reading.classes[1 - reading.positive]!r}"
    remedy = _ORDER
    if reading.order == "named":
        remedy = "Check that the holdout's labels mean what the model's do."
    elif reading.spellings:
        remedy = "List the model's labels in label_list, in the order of the holdout's numbers."
    is_open = reading.order == "guessed" and not _is_conventional(reading, output, labels)
    yield _Alternative(proba[:, columns], name, remedy, is_open, log_n_tried)


def _likeliest_order(proba: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the columns' likeliest order and its log(m), or ``None`` if it is the present one.

    With over ``_MOST_CLASSES`` classes there is no search, and the result is ``None`` too.
    """
    n_classes = proba.shape[1]
    if n_classes > _MOST_CLASSES:
        return None
    likelihoods = np.zeros((n_classes, n_classes))
    np.add.at(likelihoods, labels, _logs(proba))
    columns = optimize.linear_sum_assignment(likelihoods, maximize=True)[1]
    n_moved = np.count_nonzero((columns != np.arange(n_classes))[np.unique(labels)])
    return (columns, (n_moved - 1) * np.log(n_classes)) if n_moved else None


def _is_conventional(reading: Reading, output: Output, labels: np.ndarray) -> bool:
    """Return whether the reading follows the convention for numbered classes.

    Every library gives the label k the column k, and means the label 1 by a lone column.
    """
    has_other_names = reading.spellings or len(output.names or ()) > 1
    is_numbered = reading.classes in (list(range(len(reading.classes))), [-1, 1])
    return is_numbered and not (has_other_names or _may_start_at_one(reading, labels))


def _other_lone_readings(
    reading: Reading, output: Output, options: Options, proba: np.ndarray, labels: np.ndarray
) -> Iterator[_Alternative]:
    """Yield each scale that a single score may be on, with each label it may belong to."""
    if output.values.shape[1] > 1 or len(reading.classes) != 2 or output.are_probabilities:
        return
    scores, column = values.as_floats(output.values), (output.names or ["score"])[0]
    kinds = [reading.kind]
    # Logits that stop just short of 0 would be a coincidence.
    if reading.kind in ("logits", "logprobs") and -1 < scores.max() <= values.SLACK:
        kinds = ["logits", "logprobs"]
    label_in, is_settled = None, output.pairing == "paired"
    if reading.scores_follow_labels:
        label_in = output.with_labels_in(reading.label_in).returned_labels_in
    elif reading.order == "given":
        is_settled = True
    for kind in kinds:
        # Each is the fields of the reading that change, and the settings that would ask for that.
        candidates: list[tuple[dict[str, Any], list[str]]] = []
        if kind != reading.kind:
            candidates.append(({}, []))
        for k in (0, 1) if reading.scores_follow_labels else ():
            needed = [f"probability_columns={[column]!r}", f"pos_label={reading.classes[k]!r}"]
            candidates.append(({"form": "columns", "positive": k, "label_in": None}, needed))
        is_sure = np.median(values.as_chances(scores, kind)) >= 0.5
        # A column that leaks the label would fit better too, so the chosen reading has to
        # fit badly first.
        if is_sure and _is_miscalibrated(proba, labels):
            for name in _label_columns(reading, output):
                if name != label_in:
                    needed = [f"probability_columns={[name, column]!r}"]
                    candidates.append(
                        ({"form": "label", "positive": None, "label_in": name}, needed)
                    )
        for changes, needed in candidates:
            alternative = replace(reading, kind=kind, order="named", **changes)
            is_open = not is_settled and (kind == reading.kind or options.output == "auto")
            settings = needed if kind == reading.kind else [*needed, f"output={kind!r}"]
            remedy = f"To read them so, set {' and '.join(settings)}."
            if is_open:
                setting = _setting_to_keep(reading, label_in, column)
                remedy += f" To keep this reading, set {setting}."
            other_proba = alternative.probabilities(output, allow_gaps=True)
            yield _Alternative(other_proba, f"as {alternative.describe()}", remedy, is_open)


def _setting_to_keep(reading: Reading, label_in: Any, column: Any) -> str:
    """Return the setting with which the user would confirm the chosen reading."""
    if reading.scores_follow_labels:
        return f"probability_columns={[label_in or 'label', column]!r}"
    return f"pos_label={reading.classes[1 if reading.positive is None else reading.positive]!r}"


def _label_columns(reading: Reading, output: Output) -> Iterator[Any]:
    """Yield the columns beside the scores that name a class in most of their first 200 rows."""
    if output.beside is None:
        return
    for name, column in output.beside[:200].items():
        if all(map(np.isscalar, column.dropna())):
            codes = Labels.read(column).encode(reading.spellings or reading.classes)
            if np.mean(codes >= 0) > 0.5:
                yield name


def _is_miscalibrated(proba: np.ndarray, labels: np.ndarray) -> bool:
    """Return whether the number of events is significantly far from the number predicted."""
    excess = labels - proba[:, 1]
    return bool(abs(excess.sum()) > _MIN_Z * np.sqrt(excess @ excess))


def _guesses_warnings(
    reading: Reading, output: Output, proba: np.ndarray, labels: np.ndarray
) -> Iterator[str]:
    """Warn of guesses that a likelihood ratio cannot settle."""
    if _may_start_at_one(reading, labels):
        yield (
            f"No label is 0, and the columns were read as the classes 0 to "
            f"{len(reading.classes) - 1}. If they start at 1, pass label_list (classes= in "
            "gof_test)."
        )
    if reading.positive is None:
        return
    name, chances = (output.names or [None])[0], proba[:, reading.positive]
    if reading.kind == "percentages":
        yield "The predictions run past 1, so they were read as percentages."
    if reading.order == "guessed" and words_in_name(name) and not covers([0, 1], reading.classes):
        yield (
            f"The column {name!r} is named for none of the labels, so it was read as the "
            f"probability of the last, {reading.classes[reading.positive]!r}. Set pos_label."
        )
    # The score of a predicted label is at least 0.5, and overstates the rate of one fixed class.
    is_high = np.mean(labels == reading.positive) < chances.mean() - 0.15
    if len(labels) >= 50 and 0.5 <= np.quantile(chances, 0.01) < 0.65 and is_high:
        yield (
            "No score is under 0.5, or hardly any. If each is that of the row's predicted label, "
            "this result is wrong: keep that label beside it, in a column called prediction_label."
        )


def _may_start_at_one(reading: Reading, labels: np.ndarray) -> bool:
    """Return whether over two classes were guessed to start at 0, though no label is 0."""
    is_guess = reading.order == "guessed" and len(reading.classes) > 2
    return is_guess and reading.classes[0] == 0 < labels.min()


def _logs(proba: np.ndarray) -> np.ndarray:
    return np.log(proba + _FLOOR)
