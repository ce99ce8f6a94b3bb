"""Sizes that are refused, before anything that large is allocated."""

from __future__ import annotations

from ..errors import GofError

# With fewer rows, a fold's variance cannot usefully be estimated.
MIN_ROWS = 20
MIN_ROWS_PER_FOLD = 4
# More classes or columns than these suggest a wrong target or a transposed table.
MAX_CLASSES = 50_000
MAX_COLUMNS = 100_000
# Memory caps: 8 GB of float64 probabilities, and 16 GB of float32 features.
MAX_PROBABILITY_CELLS = 1_000_000_000
MAX_FEATURE_CELLS = 4_000_000_000

_SMALLER = "Test a random sample of the rows, or use mlflow_gof.spark.evaluate."


def fewest_rows(n_folds: int) -> int:
    return max(MIN_ROWS, MIN_ROWS_PER_FOLD * n_folds)


def check_enough(count: int, n_folds: int, unit: str = "rows", hint: str = "") -> None:
    """Raise if ``count`` rows, or other units, are too few for ``n_folds`` folds."""
    minimum = fewest_rows(n_folds)
    if count < minimum:
        fewer_folds = ", or lower n_folds" if minimum > MIN_ROWS else ""
        raise GofError(
            f"Too few {unit}: got {count}, and the minimum is {minimum} with {n_folds} folds. "
            f"Pass more {unit}{fewer_folds}.{hint}"
        )


def check_probability_size(n_rows: int, n_classes: int, may_be_cut: bool = False) -> None:
    """Raise if there are too many classes, or too many probabilities to hold in memory.

    The limit on classes does not apply to an output that ``may_be_cut`` to fewer columns.
    """
    if n_classes > MAX_CLASSES and not may_be_cut:
        raise GofError(
            f"Got {n_classes:,} classes, and the limit is {MAX_CLASSES:,}. Check that targets "
            "names the class label and that the model is a classifier, or merge rare classes."
        )
    if n_rows * n_classes > MAX_PROBABILITY_CELLS:
        raise GofError(
            f"{n_rows:,} rows times {n_classes:,} classes is over the limit of "
            f"{MAX_PROBABILITY_CELLS:,} probabilities. {_SMALLER}"
        )


def check_column_count(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise GofError(
            f"The table has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. Check that it "
            "has a row per case, and keep fewer columns or pass them as one array or vector column."
        )


def check_feature_size(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > MAX_FEATURE_CELLS:
        raise GofError(
            f"{n_rows:,} rows times {n_columns:,} features is over the limit of "
            f"{MAX_FEATURE_CELLS:,} values. Choose fewer with features=[...]. {_SMALLER}"
        )
