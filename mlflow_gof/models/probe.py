"""Try the ways to call a model on a few rows, and keep the first that passes two checks.

A row's output must not depend on the other rows of its batch, and it must agree with the model's
served ``predict``. The checks are this project's own heuristics.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..data.frames import take_rows
from ..errors import GofError
from ..outputs.output import Output
from ..outputs.ranked import fewest_threshold_errors
from .routes import Route

# Cost caps on the probe: more rows show more faults, but cost more calls to a model that may be
# slow. A model that takes over _SLOW seconds for the first rows is probed on those alone.
_ROWS = 64
_FIRST_ROWS = 8
_SLOW = 1.0
# The rows of each small batch that is predicted again.
_FEW_ROWS = 5
# A numerical guard: half precision on a GPU can move a probability this far between batches.
_NOISE = 5e-3
# The share of served labels that must follow the probabilities. A higher one would refuse models
# with tuned thresholds or business rules.
_FEWEST_IN_STEP = 0.75


@dataclass(frozen=True)
class Choice:
    """What the probe found. It holds no model, so it can be sent to another process."""

    route: str  # its name
    warnings: tuple[str, ...] = ()
    output: Output | None = None  # on the probe's rows
    seconds_a_row: float = 0.0
    answers_for_all_rows: bool = False  # a function that returns stored predictions


class _Mismatch(GofError):
    """A route ran, but is not the model that is served."""


def choose_route(routes: list[Route], inputs: Any) -> Choice:
    """Return the first route that passes the checks, or raise the most telling error."""
    served = next(route for route in routes if route.method.is_pyfunc)
    errors: list[GofError] = []
    constant: list[Choice] = []
    for route in routes:
        if constant and route.feed != "documents":
            continue
        try:
            rows, output, seconds = _first_call(route, inputs)
            if len(output.values) != rows.shape[0]:
                return Choice(route.name, answers_for_all_rows=True)
            is_fallback = route.method.is_pyfunc and route is not routes[0]
            if is_fallback and not route.options.gives_labels and _floats(output.values) is None:
                continue  # it returns hard labels where probabilities are wanted
            _check_batches(route, rows, output)
            warnings = _check_against(served, route, rows, output)
        except GofError as error:
            errors.append(error)
            continue
        choice = Choice(route.name, warnings, output, seconds)
        # A text model that is handed a table scores the column's name, the same for every row.
        if not _is_constant(output.values):
            return choice
        constant.append(choice)
    if constant:
        return constant[0]
    raise next((error for error in errors if isinstance(error, _Mismatch)), errors[0])


def _first_call(route: Route, inputs: Any) -> tuple[Any, Output, float]:
    """Predict for rows from all over the table.

    Return those rows, their output, and the seconds that a row took.
    """
    n_rows = inputs.shape[0]
    for count in (_FIRST_ROWS, _ROWS):
        rows = take_rows(inputs, np.linspace(0, n_rows - 1, min(n_rows, count)).astype(int))
        start = time.perf_counter()
        try:
            output = route.output(rows, whole=n_rows)
        except GofError as error:
            # So few rows may not show an output's form, but a model that fails has failed.
            if count == _ROWS or error.__cause__ is not None:
                raise
            continue
        seconds = time.perf_counter() - start
        if seconds > _SLOW or n_rows <= count or len(output.values) == n_rows:
            break
    return rows, output, seconds / rows.shape[0]


def _check_batches(route: Route, rows: Any, output: Output) -> None:
    """Refuse a deterministic model whose output for a row depends on the rest of the batch."""
    if route.options.output == "sampled":
        return
    # Alike rows make an unlike batch, which shows scaling or coding within the batch.
    order = np.argsort(output.values[:, 0].astype(str), kind="stable")[::-1]

    def is_same(some: np.ndarray) -> bool:
        again = route.output(take_rows(rows, some)).arranged(output.names, output.values.shape[1])
        return _are_close(again.values, output.values[some, : again.values.shape[1]])

    if is_same(order[:_FEW_ROWS]) and is_same(order[-_FEW_ROWS:]):
        return
    is_random = not _are_close(route.output(rows).values, output.values)
    if not is_random and not _varies_between_copies(route, take_rows(rows, [0] * _FEW_ROWS)):
        raise _Mismatch(
            f"The model's {route.method.name} gives a row another answer when the rows beside it "
            "change, so the answer is not that row's probability. Look for scaling, a softmax, "
            "category codes or a sort that is computed within the batch."
        )


def _varies_between_copies(route: Route, copies: Any) -> bool:
    """Return whether copies of one row get different answers within a batch.

    This shows a model that samples from a fixed seed, which repeats itself from call to call.
    """
    try:
        return not _is_constant(route.output(copies).values)
    except GofError:
        return False


def _check_against(served: Route, route: Route, rows: Any, output: Output) -> tuple[str, ...]:
    """Refuse a route that disagrees with the served ``predict``, and return any warnings."""
    if route.method.is_pyfunc or route.options.output == "sampled":
        return ()
    served_answer = _answer(replace(served, feed=route.feed).raw, rows)
    if served_answer is None:  # many pyfuncs cannot take what their own model can
        return ()
    if route.method.twin:
        twin = replace(route.method, call=route.method.twin)
        twin_answer = _answer(replace(route, method=twin).raw, rows)
        if twin_answer is not None and _are_close(twin_answer, served_answer):
            return ()
    if _agree(output, served_answer):
        return ()
    if not _are_close(route.output(rows).values, output.values):  # it samples
        return ()
    if route.feed == "documents" and _is_constant(served_answer):
        return (
            "The model's pyfunc gives every row the same answer, since its signature turns texts "
            "into a table. The model inside was tested. Log it without that signature.",
        )
    raise _Mismatch(
        f"The model's {route.method.name} disagrees with its predict on the same rows, so it is "
        "not the model that is served. Make both prepare their input alike, or make predict return "
        "the probabilities. To test the other as it is, pass it as a function."
    )


def _answer(call: Callable[[Any], Any], rows: Any) -> np.ndarray | None:
    """Return the call's answer as scalars of shape (rows, columns), for a comparison.

    Return ``None`` if the call fails, or if its answer has another form.
    """
    try:
        values = np.asarray(call(rows))
        values = values.reshape(len(values), -1)
    except Exception:
        return None
    is_plain = all(map(np.isscalar, values[0])) if len(values) else False
    return values if is_plain and len(values) == rows.shape[0] else None


def _agree(output: Output, served: np.ndarray) -> bool:
    """Return whether the served answer, of shape (rows, columns), is consistent with the output.

    Each of its columns may hold labels, probabilities, or something else altogether.
    """
    proba = _floats(output.values, whole_too=True)
    if proba is None or output.returned_labels is not None:
        return True
    numbers = [c for c in map(_floats, served.T) if c is not None]
    if not numbers:
        codes = (pd.factorize(column.astype(str))[0] for column in served.T)
        return any(_labels_follow(proba, labels) for labels in codes)
    scores = np.column_stack(numbers)
    proba = np.c_[1 - proba, proba] if proba.shape[1] == 1 else proba
    with np.errstate(all="ignore"):
        readings = [scores, scores / 100, np.exp(scores), special.expit(scores)]
        readings.append(special.softmax(scores, axis=1))
    known = [*proba.T, proba.max(axis=1)]
    if any(_are_close(a, b, 0.01) for scores in readings for a in scores.T for b in known[:100]):
        return True
    # Points on a scorecard, or an expected loss, cannot be compared with probabilities.
    return not ((scores >= 0) & (scores <= 1)).all(axis=0).any()


def _labels_follow(proba: np.ndarray, labels: np.ndarray) -> bool:
    """Return whether labels, under any names, mostly follow a threshold or the likeliest class.

    ``proba`` has shape (rows, columns), and ``labels`` holds codes from 0 in shape (rows,).
    """
    if proba.shape[1] > 2:
        in_step = pd.crosstab(proba.argmax(axis=1), labels).max(axis=1).sum()
        return bool(in_step >= _FEWEST_IN_STEP * len(labels))
    if labels.max() != 1:
        return True
    ordered = labels[np.argsort(proba[:, -1], kind="stable")]
    return len(labels) - fewest_threshold_errors(ordered) >= _FEWEST_IN_STEP * len(labels)


def _floats(values: np.ndarray, whole_too: bool = False) -> np.ndarray | None:
    """Return the values as floats, or ``None`` if they look like labels.

    Values that are all whole numbers look like labels, unless ``whole_too`` is set.
    """
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        return None
    return numbers if whole_too or (np.nan_to_num(numbers) % 1).any() else None


def _are_close(first: np.ndarray, second: np.ndarray, noise: float = _NOISE) -> bool:
    """Return whether two arrays have the same shape and agree up to numerical noise."""
    if first.shape != second.shape:
        return False
    a, b = (_floats(values, whole_too=True) for values in (first, second))
    if a is None or b is None:
        return bool((first.astype(str) == second.astype(str)).all())
    # A rare event's probabilities are all small, so the noise is taken to shrink with them.
    scale = np.clip(20 * np.nanmax(np.abs(b - np.rint(b)), initial=0), 0.01, 1)
    return bool(np.allclose(a, b, rtol=noise, atol=noise * scale, equal_nan=True))


def _is_constant(values: np.ndarray) -> bool:
    return bool((values.astype(str) == values[:1].astype(str)).all())
