"""The flags --references and --training-data, against the same calls in Python."""

import json

import numpy as np
import pytest
from mlflow.models import infer_signature
from scipy.special import expit

from mlflow_gof import check
from mlflow_gof.holdout.references import TRAINED

from ..helpers import cli, log_function, table

pytestmark = pytest.mark.usefixtures("store")


def scored(n_rows, seed):
    rows = table(n_rows, seed=seed).round(6)
    return rows.assign(
        p=expit(3 * rows["a"]).round(6),
        q=expit(rows["a"] + rows["b"] / 2).round(6),
        zip=np.where(rows["c"] > 0, "007", "7"),
    )


def run(command, *flags):
    common = ["--data", "holdout.csv", "--targets", "y", "--predictions", "p", "--no-report"]
    return cli(command, *common, "--json", *flags)


@pytest.mark.slow
def test_references_get_the_columns_and_types_that_they_expect():
    holdout = scored(300, 0)
    uri = log_function(
        lambda X: expit(X["a"] - (X["zip"] == "007")),
        signature=infer_signature(holdout[["a", "zip"]]),
    )
    holdout.rename(columns={"zip": "ZIP", "q": "Q "}).to_csv("holdout.csv", index=False)
    printed = json.loads(run("evaluate", "--references", f"{uri},q").stdout)
    expected = check(None, holdout, "y", predictions="p", references=[uri, "q"], report=False)
    assert {uri, "q"} < set(printed["references"])
    assert printed["references"] == pytest.approx(expected.result.references)


@pytest.mark.parametrize("command", ["evaluate", "check", "monitor"])
def test_training_data_is_read_with_the_settings_of_the_holdout(command):
    holdout, training = scored(300, 0), scored(300, 1).drop(columns=["p", "q"])
    for name, rows in {"holdout.csv": holdout, "training.csv": training}.items():
        rows.drop(columns="zip").to_csv(name, index=False, sep=" ", decimal=",")
    flags = ["--training-data", "training.csv", "--delimiter", " ", "--decimal", ","]
    outcome = run(command, *flags, *(["--series", "s"] if command == "monitor" else []))
    assert json.loads(outcome.stdout)["error"] is None
    assert TRAINED in outcome.stdout


def test_a_holdout_that_is_its_own_training_data_gets_no_verdict():
    scored(300, 0).to_csv("holdout.csv", index=False)
    outcome = run("check", "--training-data", "holdout.csv")
    assert outcome.exit_code in (2, 3)
    assert "are in training_data too" in outcome.stdout


def test_a_missing_file_or_column_is_named():
    scored(300, 0).to_csv("holdout.csv", index=False)
    for flag, value in (("--training-data", "absent.csv"), ("--references", "absent")):
        outcome = run("evaluate", flag, value)
        assert outcome.exit_code == 2
        assert value in json.loads(outcome.stdout)["error"]


@pytest.mark.parametrize("command", ["evaluate", "compare", "check", "monitor", "repair", "adapt"])
def test_only_the_subcommands_that_test_offer_references(command):
    text = cli(command, "--help").stdout
    assert ("--references" in text) == (command not in ("repair", "adapt"))
    assert "--training-data FILE" in text
