import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mlflow_gof.features.columns import category_codes, levels_of
from mlflow_gof.features.tokens import Vocabulary

LISTS = [[0.5, 1.0], None, [0.0, 2.0], [0.5, 1.0]]
COLUMNS = {
    "lists": pd.Series(LISTS, index=[0] * 4),
    "arrays": pd.Series([cell and np.array(cell) for cell in LISTS]),
    "arrow": pd.Series(LISTS, dtype=pd.ArrowDtype(pa.list_(pa.float64()))),
    "ragged": pd.Series([[1], None, [1, 2], [1]]),
    "maps": pd.Series([{"a": 1}, None, {"a": 2}, {"a": 1}]),
}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=list(COLUMNS))
def test_cells_that_cannot_be_hashed_are_named_as_they_print(column):
    printed = [str(cell) for cell in column.astype(object).iloc[[0, 2]]]
    codes, names = levels_of(column)
    assert codes.tolist() == [0, 2, 1, 0]
    assert list(names) == np.array(names, dtype=object).tolist() == [*printed, ""]
    assert (names.index(printed[1]), names.index("")) == (1, 2)
    # Repaired models store those names.
    assert category_codes(column, (printed[1],)).tolist() == [1, 1, 0, 1]
    flags = Vocabulary(0, "levels", (printed[1],)).flags(column)
    assert flags.toarray().ravel().tolist() == [0, 0, 1, 0]


def test_images_that_differ_only_in_the_middle_are_different_levels():
    images = np.zeros((3, 40, 40))  # NumPy prints only the corners of so large an array
    images[1, 20, 20] = 1
    assert levels_of(pd.Series(list(images)))[0].tolist() == [0, 1, 0]


def test_the_codes_of_vectors_are_found_without_printing_them():
    class Unprintable(list):
        def __repr__(self):
            raise AssertionError

    codes, names = levels_of(pd.Series([Unprintable([1.5]), Unprintable([2.5]), None]))
    assert (codes.tolist(), len(names), names.index("")) == ([0, 1, 2], 3, 2)
