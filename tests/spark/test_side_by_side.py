"""A margin and two models side by side on Spark, against the same check in memory."""

import pytest

from ..jobs.two_models import gate, noisy, two_models

pytestmark = [pytest.mark.spark, pytest.mark.usefixtures("store")]


@pytest.mark.parametrize("n_rows", [1000, 4000], ids=["all rows sampled", "a larger table"])
def test_the_margin_and_the_figures_are_those_in_memory(spark, n_rows):
    rows = two_models(noisy(0.3), noisy(1.2, "d"), n_rows)
    rows["shop"] = (rows["b"] > 0).map({True: "north", False: "south"})
    there, here = (
        gate(data, margin=0.03, segments=["shop"], report=True)
        for data in (spark.createDataFrame(rows), rows)
    )
    assert there.verdict == here.verdict == "pass"
    assert there.reason.split("The fit test")[0] == here.reason.split("The fit test")[0]
    assert there.result.brier_gain == pytest.approx(here.result.brier_gain)

    found, expected = (outcome.side_by_side.to_dict() for outcome in (there, here))
    for name in ("brier", "log_loss", "accuracy"):
        assert found["figures"][name] == pytest.approx(expected["figures"][name])
    for name in ("roc_auc", "recalibrated_brier"):  # from bins or a fit on the driver's sample
        assert found["figures"][name] == pytest.approx(expected["figures"][name], abs=0.002)
    assert (found["cause"], found["decisions"]) == (expected["cause"], expected["decisions"])
    for segment, in_memory in zip(found["segments"], expected["segments"], strict=True):
        assert segment == pytest.approx(in_memory)
