import warnings

import pandas as pd
import pytest
from sklearn.metrics import log_loss

from mlflow_gof import GofWarning
from mlflow_gof.tracking.runs import DESCRIPTION_TAG

from ..helpers import COLUMNS, table
from .test_adapt import drifted, learn, register, served


def brake_tags(store, outcome):
    tags = store.get_model_version("live", outcome.model_uri.rpartition("/")[2]).tags
    return tags.get("gof.step"), tags.get("gof.earlier_step")


def test_a_corrupt_batch_is_held_back_and_forgotten(store):
    model, test = register(table(5000, seed=99)), table(5000, seed=98)
    bad = table(1500, seed=1).assign(y=lambda t: t["y"].to_numpy()[::-1])
    with pytest.warns(GofWarning, match="step is held back"):
        outcome = learn(bad)
    assert (outcome.learned, outcome.held_back, outcome.promoted) == (True, True, True)
    assert brake_tags(store, outcome) == ("held back", None)
    original = log_loss(test["y"], model.predict_proba(test[COLUMNS]))
    assert log_loss(test["y"], served(test)) < 1.03 * original
    retry = learn(bad)
    assert (retry.duplicate, retry.learned, retry.held_back) == (True, False, True)

    with pytest.warns(GofWarning, match="held back is forgotten"):
        outcome = learn(table(1500, seed=2))
    assert (outcome.held_back, outcome.n_batches) == (False, 2)
    assert brake_tags(store, outcome) == (None, "forgotten")


@pytest.mark.slow
def test_a_drift_is_confirmed_and_a_users_description_stays(store):
    register(table(5000, seed=99))
    with warnings.catch_warnings():
        warnings.simplefilter("error", GofWarning)
        with pytest.raises(GofWarning, match="held back"):
            learn(drifted(0))
    with pytest.warns(GofWarning, match="held back is confirmed"):
        outcome = learn(drifted(1))
    assert outcome.n_batches == 2  # the warning that raised lost no batch
    assert brake_tags(store, outcome)[1] == "confirmed"
    assert "is confirmed" in store.get_run(outcome.run_id).data.tags[DESCRIPTION_TAG]
    store.set_tag(outcome.run_id, DESCRIPTION_TAG, "Ours.")
    assert "On the latest of them it saved" in learn(drifted(2)).reason
    assert store.get_run(outcome.run_id).data.tags[DESCRIPTION_TAG] == "Ours."


def test_inverted_labels_are_not_learned_from(store):
    register(table(5000, seed=99))
    with pytest.warns(GofWarning) as caught:
        outcome = learn(table(1500, seed=1).assign(y=lambda t: 1 - t["y"]))
    assert "not learned from. Its labels look inverted" in str(caught[-1].message)
    assert (outcome.learned, outcome.model_uri, outcome.n_batches) == (False, None, 0)


def test_rows_that_were_learned_from_are_left_out_of_the_gain(store):
    register(table(5000, seed=99))
    rows = pd.concat([drifted(0, 1000), drifted(1, 1000)], ignore_index=True)
    learn(rows[:1000])
    with pytest.warns(GofWarning, match="already in earlier batches, so it was not counted"):
        assert learn(rows[20:1020]).duplicate
    with pytest.warns(GofWarning, match="count twice.*left out of the gain"):
        outcome = learn(rows[500:1500])
    assert (outcome.learned, outcome.gain) == (True, 0)


def test_an_input_in_another_unit_earns_no_gain(store):
    register(table(5000, seed=99))
    learn(table(1500, seed=1))
    with pytest.warns(GofWarning, match="over three times the usual"):
        assert learn(table(1500, seed=2).assign(a=lambda t: 100 * t["a"])).gain == 0
