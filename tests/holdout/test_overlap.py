"""Rows that the holdout shares with the training rows."""

import io

import numpy as np
import pandas as pd
import pytest

from mlflow_gof.holdout.overlap import find_overlap
from mlflow_gof.stats.coincidences import chance_of_equal_on_grid


def mixed(n_rows, rng):
    return pd.DataFrame(
        {
            "amount": rng.lognormal(size=n_rows),
            "score": rng.normal(size=n_rows),
            "gappy": np.where(np.arange(n_rows) % 2, rng.normal(size=n_rows), np.nan),
            "count": rng.poisson(2, n_rows),
            "city": rng.choice(["Oslo", "Lima", "NA", None], n_rows),
            "code": rng.choice(["1", "2", "3"], n_rows),
            "flag": rng.random(n_rows) < 0.5,
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 90, n_rows), "D"),
            "y": rng.integers(0, 2, n_rows),
        }
    )


def discrete(n_rows, rng, n_levels=6):
    cells = rng.binomial(n_levels, 0.4, (n_rows, 4))
    return pd.DataFrame(cells, columns=[*"abcd"]).assign(y=rng.integers(0, 2, n_rows))


def overlap(holdout, training):
    parts = [(t.drop(columns="y"), t["y"].to_numpy()) for t in (holdout, training)]
    return find_overlap(*parts[0], *parts[1])


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def numbered(table):
    return table.assign(row=np.arange(len(table)))


def single(table):
    return table.astype(dict.fromkeys(["amount", "score", "gappy", "count"], "float32"))


@pytest.mark.parametrize(
    "rewrite",
    [
        through_csv,
        single,
        lambda t: through_csv(single(t)),
        lambda t: t.astype(dict.fromkeys(["city", "count", "flag", "day"], "category")),
        lambda t: t.convert_dtypes(),
        lambda t: t.astype(dict.fromkeys(["amount", "count", "flag", "day"], str)),
        lambda t: t.iloc[:, ::-1].assign(extra=1.5),
    ],
)
def test_exactly_the_shared_rows_are_found_however_they_are_typed(rewrite):
    table = mixed(1000, np.random.default_rng(0))
    for n_shared in (1, 40):
        holdout, training = table[:300], table[300 - n_shared :][::-1]
        for found in (overlap(rewrite(holdout), training), overlap(holdout, rewrite(training))):
            assert found.n_rows == n_shared
            assert np.array_equal(found.in_holdout, holdout.index.isin(training.index))
            assert np.array_equal(found.in_training, training.index.isin(holdout.index))
    assert overlap(table[:300], rewrite(table[300:])) is None


def test_one_row_is_found_in_oversampled_training_rows():
    table = mixed(1000, np.random.default_rng(0))
    found = overlap(table[:300], pd.concat([table[299:]] * 3))
    assert (found.n_rows, found.in_training.sum()) == (1, 3)


@pytest.mark.parametrize("write", [int, "case-{}".format])
def test_an_identifier_shows_one_row_of_a_discrete_table(write):
    rng = np.random.default_rng(0)
    table = discrete(1000, rng, 1).assign(id=[write(k) for k in rng.permutation(1000)])
    assert overlap(table[:300], table[299:]).n_rows == 1
    assert overlap(table[:300], table[300:]) is None


def test_a_reset_row_number_neither_hides_an_overlap_nor_makes_one():
    rng = np.random.default_rng(0)
    table = mixed(1000, rng)
    assert overlap(numbered(table[:300]), numbered(table[299:])).n_rows == 1
    for table in (discrete(1000, rng, 1), discrete(1000, rng, 0).assign(y=0)):
        assert overlap(numbered(table[:300]), numbered(table[300:])) is None


def test_another_label_or_an_unknown_one_makes_another_row():
    table = mixed(200, np.random.default_rng(0))
    assert overlap(table, table.assign(y=1 - table["y"])) is None
    assert overlap(table.assign(y=-1), table.assign(y=-1)) is None
    found = overlap(table, table.assign(y=table["y"].where(table.index >= 50, -1)))
    assert np.array_equal(found.in_training, table.index >= 50)


def test_tables_with_nothing_to_compare_have_no_overlap():
    table = mixed(50, np.random.default_rng(0))
    assert overlap(table, table[:0]) is None
    assert overlap(table[["amount", "y"]], table[["score", "y"]]) is None


def test_columns_of_vectors_are_compared():
    vectors = np.random.default_rng(0).normal(size=(200, 3))
    table = pd.DataFrame({"embedding": list(vectors), "y": np.arange(200) % 2})
    assert overlap(table[:100], table[99:]).n_rows == 1


@pytest.mark.parametrize(("n_levels", "drift"), [(1, 0), (6, 0), (200, 0), (6, 1)])
def test_rows_that_are_equal_by_chance_raise_no_alarm(n_levels, drift):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(50):
        holdout = discrete(300, rng, n_levels - 2 * drift)
        alarms += overlap(holdout, discrete(900, rng, n_levels)) is not None
    assert alarms <= 1


@pytest.mark.parametrize("n_shared", [500, 1000])
def test_a_large_overlap_of_a_discrete_table_is_found_and_measured(n_shared):
    table = discrete(4000, np.random.default_rng(0))
    assert overlap(table[:1000], table[1000 - n_shared :]).n_rows == pytest.approx(
        n_shared, abs=150
    )


def test_the_chance_of_equal_numbers_matches_its_closed_form():
    values = np.random.default_rng(0).integers(0, 10**6, 5000).astype(float)
    assert chance_of_equal_on_grid(values) == pytest.approx(1e-6, rel=0.2)


def test_features_that_recur_with_new_labels_are_no_overlap_until_rows_are_copied():
    rng = np.random.default_rng(0)
    timetable = discrete(600, rng, 20)
    days = [timetable.assign(y=(rng.random(600) < 0.3) * 1) for _ in range(3)]
    assert overlap(days[2], pd.concat(days[:2])) is None
    assert overlap(days[2], pd.concat(days[1:])).in_holdout.all()


def test_a_column_that_names_each_table_hides_no_overlap():
    rows = mixed(600, np.random.default_rng(0))
    labels = rows.pop("y").to_numpy()
    holdout, training = rows[:210].assign(split="test"), rows[200:].assign(split="train")
    assert find_overlap(holdout, labels[:210], training, labels[200:]).n_rows == 10


@pytest.mark.parametrize("filler", [0.0, np.nan, -999.0])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_rows_of_fillers_are_equal_by_chance_and_hide_no_shared_row(filler, is_sparse):
    def with_fillers(n_rows, rng):
        cells = rng.normal(size=(n_rows, 4))
        cells[rng.random((n_rows, 4)) < 0.5 if is_sparse else rng.random(n_rows) < 0.05] = filler
        table = pd.DataFrame(cells, columns=[*"abcd"])
        return table.assign(kind=rng.choice([*"uvw"], n_rows), y=rng.integers(0, 2, n_rows))

    rng = np.random.default_rng(0)
    for _ in range(5):
        holdout, training = with_fillers(500, rng), with_fillers(2000, rng)
        assert overlap(holdout, training) is None
        assert overlap(holdout, pd.concat([training, holdout[:5]])) is not None
