"""Which references a fail rests on, and what a correction would gain without other models."""

from __future__ import annotations

from dataclasses import replace

from ..errors import examples
from ..holdout.references import SMOOTHED, TRAINED
from ..holdout.violations import OTHER_MODELS, Violation
from .bounds import Bounds

# Under this weight, a reference is taken to have played no part. A lower value would repeat more
# tests for references that change next to nothing.
_LEAST_WEIGHT = 0.05


def without_other_models(test: Bounds, delta: float) -> Bounds:
    """Repeat a failed test without the user's other models, which ``repair`` never ships."""
    sample, used = test.rows.sample, _used(test)
    others = [reference.name for reference in sample.references if reference.is_another_model]
    if not (set(others) & set(used) and test.failures(delta)):
        return test
    kept = tuple(reference for reference in sample.references if reference.name not in others)
    return test.again(replace(sample, references=kept))


def without_unnamed_models(test: Bounds, delta: float) -> Bounds:
    """Return the test itself, or the one without the job's other models if it failed with them.

    Nobody has vouched that those never saw the labels, so a fail must stand without them. If it
    does not, the model cannot pass either.
    """
    retest = without_other_models(test, delta)
    if retest is test or retest.failures(delta):
        return retest
    others = examples(name for name in _used(test) if name != TRAINED)
    violation = Violation(
        OTHER_MODELS,
        f"The model fails if the test learns from {others}, and not without.",
        "If that never saw these rows, name it in references. Otherwise pass references=[].",
    )
    sample = retest.rows.sample.with_warnings([violation])
    return replace(retest, rows=replace(retest.rows, sample=sample))


def references_behind(test: Bounds, repairable: Bounds, delta: float) -> tuple[str, ...]:
    """Return the references without which a failed test may not have failed.

    ``repairable`` comes from ``without_other_models``. If it fails too, they play no part.
    """
    if not test.failures(delta):
        return ()
    return tuple(_used(repairable if repairable.failures(delta) else test))


def _used(test: Bounds) -> list[str]:
    """Return the names of the references that got weight, apart from the smoothed model."""
    weights = test.reference_weights
    return [name for name in weights if name != SMOOTHED and abs(weights[name]) >= _LEAST_WEIGHT]
