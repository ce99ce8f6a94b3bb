"""Labels, probabilities and features in every ordinary form, and the errors for the rest."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import expit

from benchmarks import scenarios
from benchmarks.leaks import as_scored_table
from mlflow_gof import GofError, GofWarning, gof_test
from mlflow_gof.config import DISTINGUISHERS

from ..helpers import TRIALS, assert_same_numbers, most_false_alarms

N = 200
TWO = scenarios.temperature(2, n_features=4)(N, np.random.default_rng(0))
THREE = scenarios.temperature(2, 3, 4)(N, np.random.default_rng(0))
EXPECTED = {2: gof_test(TWO.X, TWO.y, TWO.proba), 3: gof_test(THREE.X, THREE.y, THREE.proba)}


def named(*names):
    return np.array(names, dtype=object)[TWO.y]


def changed(array, row, value):
    copy = np.array(array, dtype=object if isinstance(value, str | None) else float)
    copy[row] = value
    return copy


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (named("no", "yes"), {}),
        (list(named("no", "yes")), {}),
        (TWO.y.astype(bool), {}),
        (TWO.y.astype(float), {"classes": [0, 1]}),
        (2 * TWO.y - 1, {}),
        (TWO.y[:, None], {}),
        (np.eye(2)[TWO.y], {}),
        (pd.Series(TWO.y, dtype="Int64", index=range(N, 0, -1)), {}),
        (pd.Series(named("no", "yes"), dtype="string[pyarrow]"), {}),
        (pd.Categorical(named("no", "yes"), ["yes", "unused", "no"]), {}),
        (named("stay", "churn"), {"classes": ["stay", "churn"]}),
        (named("0", "1.0"), {"classes": [0, 1]}),
        (named("007", "7"), {"classes": ["007", "7"]}),
        (changed(named("no", "yes"), TWO.y.argmax(), " Yes"), {}),
    ],
)
@pytest.mark.parametrize("proba", [TWO.proba, TWO.proba[:, 1]], ids=["matrix", "one column"])
def test_label_forms(y, proba, options):
    assert_same_numbers(gof_test(TWO.X, y, proba, **options), EXPECTED[2])


@pytest.mark.parametrize(("name", "options"), [("p", {"pos_label": "churn"}), ("p_churn", {})])
def test_a_positive_class_that_sorts_first(name, options):
    proba = pd.Series(TWO.proba[:, 1], name=name)
    assert_same_numbers(gof_test(TWO.X, named("stay", "churn"), proba, **options), EXPECTED[2])


def test_a_guessed_class_order_that_the_data_contradicts():
    with pytest.raises(GofError, match=r"another order.*pos_label"):
        gof_test(TWO.X, named("stay", "churn"), TWO.proba[:, 1])
    with pytest.warns(GofWarning, match="another order"):
        assert gof_test(THREE.X, THREE.y, THREE.proba[:, [1, 2, 0]]).reject


def test_numbered_columns_are_not_taken_for_classes():
    proba = pd.DataFrame(THREE.proba, columns=["p1", "p2", "p3"])
    assert_same_numbers(gof_test(THREE.X, THREE.y, proba), EXPECTED[3])
    assert_same_numbers(gof_test(THREE.X, THREE.y + 1, proba.iloc[:, ::-1]), EXPECTED[3])


def test_classes_that_the_holdout_lacks():
    rows = THREE.y != 1
    X, y, proba = THREE.X[rows], THREE.y[rows], THREE.proba[rows]
    words = np.array(["a", "b", "c"])[y]
    assert_same_numbers(gof_test(X, words, proba, ["a", "b", "c"]), gof_test(X, y, proba))
    with pytest.raises(GofError, match=r"3 classes, but the labels have 2.*label_list"):
        gof_test(X, words, proba)
    assert gof_test(None, np.zeros(N), np.full(N, 0.001)).classes == [0, 1]


def test_bad_labels_are_counted_and_can_be_dropped():
    y = changed(changed(named("no", "yes"), [3, 9], "maybe"), 5, None)
    with pytest.raises(GofError, match=r"2 rows have an unknown label \('maybe'\).*1 rows.*row 3"):
        gof_test(TWO.X, y, TWO.proba, ["no", "yes"])
    with pytest.warns(GofWarning, match="3 rows"):
        result = gof_test(TWO.X, y, TWO.proba, ["no", "yes"], drop_bad_labels=True)
    kept = gof_test(*(np.delete(a, [3, 5, 9], axis=0) for a in (TWO.X, TWO.y, TWO.proba)))
    assert result.metrics == {**kept.metrics, "gof_n_dropped_rows": 3}


@pytest.mark.parametrize(
    "proba", [THREE.proba.astype(np.float32), THREE.proba.astype(np.float16), THREE.proba.round(2)]
)
def test_rows_that_almost_sum_to_one(proba):
    result = gof_test(THREE.X, THREE.y, proba)
    assert result.statistic == pytest.approx(EXPECTED[3].statistic, abs=EXPECTED[3].standard_error)
    assert result.metrics["gof_n_zero_probability_labels"] == (proba[range(N), THREE.y] == 0).sum()


@pytest.mark.parametrize(
    ("y", "proba", "message"),
    [
        (TWO.y, changed(TWO.proba, 7, np.nan), "NaN in 1 of 200 rows. The first is row 7"),
        (TWO.y, changed(TWO.proba, 8, -0.1), "negative.*row 8"),
        (TWO.y, changed(TWO.proba, 9, 0.8), "do not sum to 1.*row 9.*multilabel"),
        (TWO.y, changed(TWO.proba, 4, "high"), "not numbers.*row 4"),
        (TWO.y, 1000 * TWO.proba, "above 1"),
        (TWO.y, TWO.y.astype(float), "hard labels"),
        (TWO.y, named("no", "yes"), "hard labels"),
        (TWO.y, TWO.proba[:-1], "199 rows where 200"),
        (TWO.y, [*TWO.proba[:-1].tolist(), [1.0]], "row 199"),
        (changed(np.eye(2)[TWO.y], 6, 1), TWO.proba, "row 6.*multilabel"),
        ([[0], [0, 1]] * 100, TWO.proba, "row 1.*multilabel"),
        (TWO.y[:10], TWO.proba[:10], "got 10, and the minimum is 20"),
        (TWO.y[:30], TWO.proba[:30], "features have 200 rows but there are 30"),
        (TWO.y, np.broadcast_to(0.0, (N, 60_000)), "do not sum to 1"),
        (np.zeros(30_000), np.broadcast_to(0.0, (30_000, 40_000)), "over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_cause(y, proba, message):
    with pytest.raises(GofError, match=message):
        gof_test(TWO.X if len(y) <= N else None, y, proba)


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame(TWO.X, columns=[0, "a b", '{"[<]', "a b"], index=["same"] * N),
        pd.DataFrame(TWO.X).astype("Float64"),
        pd.DataFrame(TWO.X).astype("double[pyarrow]"),
        pd.DataFrame(TWO.X).astype(object),
        pd.DataFrame({"embedding": list(TWO.X)}),
        pd.DataFrame(TWO.X).assign(id=[f"id-{k}" for k in range(N)]),
        sparse.coo_array(TWO.X),
        TWO.X.reshape(N, 2, 2, 1),
        TWO.X.tolist(),
    ],
    ids=["names", "nullable", "arrow", "object", "vectors", "id", "sparse", "images", "lists"],
)
def test_feature_forms(X):
    assert_same_numbers(gof_test(X, TWO.y, TWO.proba), EXPECTED[2])


def signal_columns(on, rng):
    n, day = len(on), pd.Timestamp("2024-01-01")
    dates = day + pd.to_timedelta(np.where(on, 100, 0) + rng.integers(100, size=n), "D")
    return {
        "missing": np.where(on, np.nan, rng.normal(size=n)),
        "infinite": np.where(on, np.inf, rng.normal(size=n)),
        "string": pd.array(
            np.where(on, "東京", rng.choice(["a", "b", None], n)), "string[pyarrow]"
        ),
        "category": pd.Categorical(np.where(on, 5, rng.choice([1, 9], n))),
        "boolean": pd.array(np.where(on, True, rng.choice([False, None], n)), "boolean"),
        "text": [f"order {k} was {'late' if late else 'fine'}" for k, late in enumerate(on)],
        "date": dates.tz_localize("Asia/Tokyo"),
        "arrow date": pd.Series(dates.date).astype("date32[pyarrow]"),
        "date text": dates.strftime("%Y-%m-%d"),
        "duration": dates - day,
        "serial": 10**15 + 1000 * on + rng.integers(1000, size=n),
        "decimal": [Decimal(int(k)) for k in on],
    }


@pytest.mark.parametrize("kind", signal_columns(np.ones(2, bool), np.random.default_rng(0)))
def test_a_misfit_is_found_through_each_kind_of_column(kind):
    rng = np.random.default_rng(0)
    on = rng.random(290) < 0.5
    X = pd.DataFrame({"x": signal_columns(on, rng)[kind]})
    y = rng.random(290) < np.where(on, 0.95, 0.05)
    assert gof_test(X, y, np.full(290, 0.5)).delta_min > 0.1


@pytest.mark.filterwarnings("ignore:The 69 newest rows")  # the label is a cut on the date
@pytest.mark.filterwarnings("ignore:Rows with the same 'date text'")
@pytest.mark.parametrize("distinguisher", DISTINGUISHERS)
def test_every_distinguisher_takes_a_messy_table_and_no_table(distinguisher):
    rng = np.random.default_rng(0)
    on = rng.random(400) < 0.5
    X = pd.DataFrame(signal_columns(on, rng)).assign(
        constant=1,
        empty=None,
        huge=1e300 * rng.normal(size=400),
        mixed=[1, "a", 2.5, datetime.time(3)] * 100,
        lists=[["a"], [], None, {"k": 1}] * 100,
        month=pd.period_range("2000", periods=400, freq="M"),
    )
    y = rng.random(400) < np.where(on, 0.95, 0.05)
    # The reported bound is that of a retest without the columns, so the first test's is read.
    first = gof_test(X, y, np.full(400, 0.5), distinguisher=distinguisher).evidence.overall
    assert first.lower_bound(0.05) > 0.1
    assert gof_test(None, y, np.where(on, 0.6, 0.4), distinguisher=distinguisher).delta_min > 0.05


@pytest.mark.parametrize("distinguisher", DISTINGUISHERS)
def test_a_wide_sparse_matrix(distinguisher):
    rng = np.random.default_rng(0)
    on = rng.random(700) < 0.5
    cells = (np.ones(7000), (rng.integers(700, size=7000), rng.integers(30_000, size=7000)))
    X = sparse.hstack(
        [sparse.coo_matrix(cells, (700, 30_000)), sparse.coo_matrix(1.0 * on[:, None])]
    )
    y = rng.random(700) < np.where(on, 0.95, 0.05)
    assert gof_test(X, y, np.full(700, 0.5), distinguisher=distinguisher, n_folds=2).delta_min > 0.1


def test_sampled_labels_detect_a_wrong_model_and_pass_a_right_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    y, right, wrong = (rng.random(2000) < expit(slope * X[:, 0]) for slope in (2, 2, 0))
    assert gof_test(X, y, wrong, output="sampled").reject
    assert gof_test(X, y, right, output="sampled").p_value > 0.001


def test_a_row_number_in_a_table_sorted_by_label_is_not_a_feature():
    order = np.argsort(TWO.y)
    X, y, proba = pd.DataFrame(TWO.X[order]), TWO.y[order], TWO.proba[order]
    with pytest.warns(GofWarning, match="'row' gives the label away"):
        result = as_scored_table(scenarios.Sample(X.assign(row=range(N)), y, proba, proba))
    assert_same_numbers(result, gof_test(X, y, proba))


def test_columns_that_copy_a_label():
    X, drawn = pd.DataFrame(TWO.X), np.arange(N) % 2
    with pytest.warns(GofWarning, match="'y' is a copy of the label"):
        gof_test(X.assign(y=named("no", "yes")), TWO.y, TWO.proba, features=[*X, "y"])
    with pytest.warns(GofWarning, match="'s' holds the model's sampled label"):
        result = gof_test(X.assign(s=drawn), TWO.y, drawn, output="sampled")
    assert_same_numbers(result, gof_test(X, TWO.y, drawn, output="sampled"))


@pytest.mark.parametrize(
    ("y", "proba", "options"),
    [
        (TWO.y, pd.DataFrame({1: TWO.proba[:, 1], 0: TWO.proba[:, 0]}), {}),
        (TWO.y, pd.DataFrame(TWO.proba), {"probability_columns": [1, 0]}),
        (TWO.y, pd.DataFrame(TWO.proba).add_prefix("prob_").assign(label=0), {}),
        (TWO.y, {"classes": [1, 0], "probabilities": TWO.proba[:, ::-1]}, {}),
        (
            named("stay", "churn"),
            pd.DataFrame(TWO.proba, columns=["p_no_churn", "p_churn"]),
            {"classes": ["churn", "stay"]},
        ),
    ],
    ids=[
        "integer names",
        "picked integers",
        "constant label",
        "listed classes",
        "one name matches",
    ],
)
def test_names_decide_the_class_order(y, proba, options):
    assert_same_numbers(gof_test(TWO.X, y, proba, **options), EXPECTED[2])


def test_labels_that_may_count_from_one():
    low, high = THREE.y < 2, THREE.y > 0
    with pytest.raises(GofError, match="another order"):
        gof_test(None, THREE.y[low] + 1, THREE.proba[low])
    with pytest.warns(GofWarning, match="No label is 0"):
        assert gof_test(None, THREE.y[high], THREE.proba[high]).classes == [0, 1, 2]


def test_duplicates_get_a_warning_and_discrete_features_do_not():
    rows = np.r_[np.arange(N), np.arange(40)]
    X = pd.DataFrame(TWO.X[rows]).assign(serial=range(N + 40))
    with pytest.warns(GofWarning, match="40 of 240 rows look like duplicates"):
        gof_test(X, TWO.y[rows], TWO.proba[rows])
    sample = scenarios.correct(4, discrete=True)(N, np.random.default_rng(0))
    assert gof_test(sample.X, sample.y, sample.proba).warnings == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
@pytest.mark.usefixtures("no_exact_test")
def test_groups_hold_the_level_where_the_plain_test_does_not():
    def rejects(seed, is_grouped):
        s, groups = scenarios.customers(350, np.random.default_rng(seed))
        return gof_test(
            s.X, s.y, s.proba, groups=groups if is_grouped else None, report=False
        ).reject

    assert sum(rejects(seed, True) for seed in range(TRIALS)) <= most_false_alarms(TRIALS)
    assert sum(rejects(seed, False) for seed in range(60)) > stats.binom.isf(0.001, 60, 0.05)


def test_groups_as_a_column_or_an_array():
    sample, groups = scenarios.customers(300, np.random.default_rng(0))
    X = pd.DataFrame(sample.X).assign(customer=[f"c{g}" for g in groups])
    by_array = gof_test(sample.X, sample.y, sample.proba, groups=groups)
    assert gof_test(X, sample.y, sample.proba, groups="customer").metrics == by_array.metrics
    for bad, message in [
        ("custmer", "Did you mean 'customer'"),
        (groups % 3, "Too few groups"),
        (groups[1:], "299 values"),
        (changed(groups, 0, None), "missing in 1 rows"),
    ]:
        with pytest.raises(GofError, match=message):
            gof_test(X, sample.y, sample.proba, groups=bad)
