from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mlflow_gof.adaptation.brake import HIGHEST_LIMIT, LOWEST_LIMIT, Brake
from mlflow_gof.adaptation.gain import Gain
from mlflow_gof.adaptation.learning import Adapter
from mlflow_gof.adaptation.state import STORED_PARTS, AdaptationState
from mlflow_gof.models.repaired import load_parts, save_parts
from mlflow_gof.outputs.alternatives import labels_look_swapped

N_ROWS = 1500


def batch(seed, n_classes=2, shift=0.4):
    """The model misses ``shift`` in the first class's logit, so the adapter has cause to move."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(N_ROWS, n_classes)))
    logits = 1.2 * table.to_numpy()
    truth = logits + shift * (np.arange(n_classes) == 0)
    labels = (truth + rng.gumbel(size=truth.shape)).argmax(axis=1)
    return table, special.softmax(logits, axis=1), labels


def shuffled(rows):
    return *rows[:2], rows[2][::-1]


def learn(batches, state=None, is_fresh=True):
    brake, adapter = state or (Brake(), Adapter.start(*batches[0][:2]))
    for rows in batches:
        brake, adapter = brake.step(adapter, *rows, np.ones(N_ROWS), np.zeros(N_ROWS), is_fresh)
    return brake, adapter


def unbraked(batches):
    adapter = Adapter.start(*batches[0][:2])
    for rows in batches:
        adapter = adapter.after(*rows, np.ones(N_ROWS), np.zeros(N_ROWS))
    return adapter


def cost(before, after, rows):
    p, q = (adapter.correction.corrected(*rows[:2]) for adapter in (before, after))
    return stats.entropy(p, q, axis=1).sum() / stats.entropy(p, axis=1).sum()


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("n_before", [0, 2])
def test_a_corrupt_batch_is_held_back_and_then_leaves_no_trace(n_classes, n_before):
    *before, after = (batch(seed, n_classes) for seed in range(n_before + 1))
    bad = batch(9, n_classes, shift=4.0)  # nearly all its labels are 0
    brake, adapter = learn([*before, bad])
    assert brake.is_holding
    assert brake.costs[-1] == pytest.approx(cost(brake.kept, unbraked([*before, bad]), bad))
    limit = Brake(brake.costs[:-1]).limit
    assert limit / 3 < cost(brake.kept, adapter, bad) <= limit * 1.001

    brake, adapter = learn([after], (brake, adapter))
    assert (brake.n_forgotten, brake.has_confirmed, brake.is_holding) == (1, False, False)
    assert adapter.served == pytest.approx(unbraked([*before, after]).served)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_an_abrupt_drift_is_confirmed_and_then_served_in_full(n_classes):
    batches = [batch(0, n_classes), *(batch(seed, n_classes, shift=3.0) for seed in (1, 2, 3))]
    state = learn(batches[:2])
    assert state[0].is_holding
    state = learn(batches[2:3], state)
    assert (state[0].has_confirmed, state[0].n_forgotten) == (True, 0)
    assert learn(batches[3:], state)[1].served == pytest.approx(unbraked(batches).served)


def test_a_batch_cannot_be_confirmed_by_its_own_rows():
    bad = shuffled(batch(9))
    first, _ = state = learn([batch(0), bad])
    brake, adapter = state = learn([bad], state, is_fresh=False)
    assert (brake.is_holding, brake.has_confirmed) == (True, False)
    assert cost(first.kept, adapter, bad) <= first.limit * 1.001
    assert learn([batch(1)], state)[0].n_forgotten == 2


def test_the_limit_follows_recent_costs_between_its_bounds():
    limits = [Brake(costs).limit for costs in [(), (0.001,), (0.01, 0.02, 5.0), (5.0,)]]
    assert limits == pytest.approx([LOWEST_LIMIT, LOWEST_LIMIT, 0.06, HIGHEST_LIMIT])


def test_a_column_that_is_taken_out_does_not_return_with_the_kept_adapter():
    brake, adapter = learn([batch(0), shuffled(batch(9))])
    state = AdaptationState("m", adapter, brake=brake).without([1])
    brake, adapter = learn([batch(1)], (state.brake, state.adapter))
    assert (brake.n_forgotten, list(adapter.terms)) == (1, [0])


@pytest.mark.parametrize("n_classes", [2, 4])
def test_swapped_classes_are_told_from_a_large_drift(n_classes):
    _, proba, labels = batch(0, n_classes)
    assert labels_look_swapped(proba, np.where(labels < 2, 1 - labels, labels))
    assert not labels_look_swapped(*batch(0, n_classes, shift=3.0)[1:])


def test_one_batch_with_a_huge_loss_does_not_decide_the_gain():
    gain = Gain().after(50, None, 100).after(50, 45, 100).after(5000, 2500, 100).after(50, 60, 100)
    assert gain.share == pytest.approx((5 - 10) / (50 + 50))
    assert (gain.n_batches, gain.recent_shares) == (2, pytest.approx((0.1, -0.2)))


def test_a_few_rare_events_and_a_lasting_change_count_in_the_gain():
    assert Gain().after(2, None, 50).after(15, 16, 50).n_batches == 1
    gain = Gain().after(50, None, 100).after(500, 400, 100)
    assert (gain.n_batches, gain.after(500, 400, 100).share) == (0, pytest.approx(0.2))


def test_a_held_step_is_stored_whole(tmp_path):
    brake, adapter = learn([batch(0), shuffled(batch(9))])
    save_parts(AdaptationState("m", adapter, brake=brake), tmp_path / "state")
    state = load_parts(tmp_path / "state", STORED_PARTS)
    after = (
        learn([batch(1)], pair)[1] for pair in [(brake, adapter), (state.brake, state.adapter)]
    )
    np.testing.assert_array_equal(*(adapter.served for adapter in after))


@pytest.mark.parametrize("n_batches", [0, 3])
def test_a_state_of_format_1_keeps_its_gain_and_gets_a_brake(tmp_path, n_batches):
    adapter = unbraked([batch(seed) for seed in range(n_batches)]) if n_batches else None
    losses = {"original_loss": 100.0 * n_batches, "saved_loss": 5.0 * n_batches}
    stored = {"source": "m", "adapter": adapter, "digests": ("a",), **losses, "step": 7}
    save_parts(make_dataclass("AdaptationState", list(stored))(**stored), tmp_path / "state")
    state = load_parts(tmp_path / "state", STORED_PARTS)
    assert (state.n_batches, state.digests, state.step) == (n_batches, ("a",), 7)
    assert (state.gain, state.savings.n_batches) == ((0.05, 2) if n_batches else (0, 0))
    assert state.brake == Brake()


def test_a_new_model_may_at_once_be_corrected_as_much_as_the_one_before():
    def brake_after(batches):
        brake, adapter = learn(batches)
        return AdaptationState("old", adapter, brake=brake).for_model("new").brake

    lagging = [batch(seed, shift=0.9) for seed in range(4)]
    brake, rows = brake_after(lagging), lagging[-1]
    uncorrected = Adapter.start(*rows[:2])
    assert brake.limit == pytest.approx(cost(uncorrected, learn(lagging)[1], rows))
    first = batch(9, shift=0.7)
    assert learn([first])[0].is_holding
    after, _ = learn([first], (brake, Adapter.start(*first[:2])))
    assert (after.is_holding, after.allowance) == (False, 0)
    # A step that no batch has confirmed allows nothing.
    assert brake_after([batch(0, shift=4.0)]).limit == LOWEST_LIMIT


def test_a_new_model_gets_no_allowance_for_a_step_of_another_kind():
    brake, adapter = learn([batch(seed, shift=0.9) for seed in range(6)])
    first = batch(9, shift=-0.7)
    after, _ = learn([first], (brake.for_new_model(adapter), Adapter.start(*first[:2])))
    assert after.is_holding
