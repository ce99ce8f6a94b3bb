"""A monitor that learns across batches, and the page of its series."""

import json
import re

import mlflow
import numpy as np
import pytest

from benchmarks import scenarios
from benchmarks.jobs import first_alarm, holdout_of
from mlflow_gof.config import Options
from mlflow_gof.monitoring.drift import batches_since_change, pooled, suspects
from mlflow_gof.monitoring.learner import OnlineLearner

from ..helpers import TRIALS, most_false_alarms, scored_table
from ..helpers import monitor_as_in_0_5 as monitor

DRIFTED = scenarios.misfit(lambda X: 0.9 * X[:, 3], 4)


def two_planted(n, rng, size):
    """Of 14 columns with a correlation of 0.5, x3 has a missed slope and x8 a missed step."""
    X = (rng.standard_normal((n, 14)) + rng.standard_normal((n, 1))) / np.sqrt(2)
    logits = X[:, 0] + 0.5 * X[:, 1] - 0.5 * X[:, 2]
    return scenarios.draw(X, logits, logits + size * (X[:, 3] + 2.5 * (X[:, 8] > 0.5)), rng)


def series_names_both(rng, n_rows, n_batches):
    memory, seen = OnlineLearner(), []
    for _ in range(n_batches):
        batch = holdout_of(two_planted(n_rows, rng, 0.4), Options())
        memory = memory.after(batch)
        seen.append(memory.seen_in(batch))
    count = batches_since_change(seen)
    named = suspects(pooled(seen[-count:]) if count else memory, batch)
    return {"x3", "x8"} <= set(named) and len(named) <= 3


def add(sample, **options):
    options = {"predictions": "p", "series": "s", "report": False, "n_folds": 2, **options}
    return monitor(None, sample, "y", **options)


def batches(scenario, count, seed=0, size=100):
    rng = np.random.default_rng(seed)
    return [scenario(size, rng) for _ in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [scenarios.misfit(lambda X: 0.53 * X[:, 3]), scenarios.temperature(1.3, 4, 4)],
    ids=["a missed feature", "four classes"],
)
def test_small_batches_alarm_only_with_the_memory(scenario):
    life = batches(scenario, 50)
    assert first_alarm(life) <= 50
    assert first_alarm(life, remembers=False) > first_alarm(life)


@pytest.mark.slow
def test_a_misfit_just_within_the_tolerance_seldom_alarms():
    """The memory learns this one fully, so the bets are as good as they can be."""
    scenario = scenarios.misfit(lambda X: 0.9 * X[:, 3], 4)
    delta = scenarios.true_rho(scenario)
    # The cost is in the number of batches, so a life has few and large ones.
    lives = (batches(scenario, 4, seed, size=300) for seed in range(TRIALS))
    assert sum(first_alarm(life, delta) < np.inf for life in lives) <= most_false_alarms(TRIALS)


def test_the_memory_estimates_the_truth_and_survives_storage():
    memory = OnlineLearner()
    for sample in batches(DRIFTED, 30):
        memory = memory.after(holdout_of(sample, Options()))
        memory = OnlineLearner.from_dict(json.loads(json.dumps(memory.to_dict())))
    (new,) = batches(DRIFTED, 1, seed=1, size=2000)
    error = np.abs(memory.corrected(new.X, new.proba, [0, 1]) - new.truth).mean()
    assert error < 0.3 * np.abs(new.proba - new.truth).mean()
    assert suspects(memory, holdout_of(new, Options())) == ["x3"]
    # Classes in another order get the same correction.
    flipped = memory.corrected(new.X, new.proba[:, ::-1], [1, 0])
    assert flipped[:, ::-1] == pytest.approx(memory.corrected(new.X, new.proba, [0, 1]))


@pytest.mark.slow
def test_a_stored_series_learns_while_its_columns_change_and_keeps_no_rows(store, tmp_path):
    life = batches(DRIFTED, 14)
    for k, sample in enumerate(life):
        table = scored_table(sample, shop=["secret north", "secret south"] * 50)
        status = add(table.drop(columns=["x0"] * (k % 2)).iloc[:, :: (-1) ** k])
        if status.alarm:
            break
    assert status.alarm
    stored = [path.read_text() for path in tmp_path.rglob("gof_memory.json")]
    assert len(stored) == status.n_batches
    assert not any("secret" in text for text in stored)
    assert max(map(len, stored)) < 10_000


def test_a_constant_fraction_gives_its_column_no_scale():
    (sample,) = batches(DRIFTED, 1, size=1000)
    sample.X[:, 1:3] = 1.1
    sample.X[:5, 2] = 2.2  # too few rows to outlast the winsorising
    scales = OnlineLearner().after(holdout_of(sample, Options())).scales
    assert "x1" not in scales
    assert scales["x2"][1] == pytest.approx(sample.X[:, 2].std(ddof=1))


def test_a_lost_memory_costs_only_the_learning(store, tmp_path):
    first, second = batches(DRIFTED, 2)
    add(scored_table(first))
    next(tmp_path.rglob("gof_memory.json")).unlink()
    assert add(scored_table(second)).n_batches == 2


def test_the_page_says_when_the_drift_began(store):
    life = batches(scenarios.correct(4), 3, size=1000) + batches(DRIFTED, 2, seed=1, size=1000)
    for day, sample in enumerate(life, 1):
        status = add(scored_table(sample), batch_id=f"<May {day}>", report=day == 5)
    page = mlflow.artifacts.load_text(f"runs:/{status.run_id}/gof_report.html")
    assert "The drift began at about batch 4 (&lt;May 4&gt;)" in page
    assert "the errors follow <code>x3</code>" in page


@pytest.mark.slow
def test_small_batches_do_not_get_innocent_columns_named():
    """Without allowing for the noise in the effects' overlaps, about one series in 20 is right."""
    rngs = map(np.random.default_rng, range(10))
    assert sum(series_names_both(rng, 120, 14) for rng in rngs) >= 6


@pytest.mark.slow
@pytest.mark.parametrize(("healthy", "drifted", "n"), [(4, 7, 400), (10, 3, 800)])
def test_the_page_names_two_planted_columns_of_14_and_dates_the_drift(store, healthy, drifted, n):
    rng = np.random.default_rng(0)
    for k, size in enumerate([0.0] * healthy + [0.4] * drifted, 1):
        status = add(scored_table(two_planted(n, rng, size)), report=k == healthy + drifted)
    page = mlflow.artifacts.load_text(f"runs:/{status.run_id}/gof_report.html")
    opening = page.partition("</header>")[0].partition("<header")[2]
    assert f"The drift began at about batch {healthy + 1}." in opening
    assert set(re.findall(r"<code>(x\d+)</code>", opening)) == {"x3", "x8"}
    assert "log10" not in opening
    assert page.count("tolerance of") == ("more than the tolerance" in opening)
