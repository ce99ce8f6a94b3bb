"""Batches that bring rows or labels which a series has already counted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from ..errors import GofError
from ..features.identifiers import FEWEST_TO_STORE
from ..holdout.sketch import RowSketch
from ..holdout.violations import DEPENDENT_ROWS, Violation
from ..stats.formatting import shortened
from .state import Batch

SKETCHED = 64  # hashes of each batch, which show an overlap of a twentieth of it
_MOST_CLASSES = 20  # whose counts are stored; a cap on the size of the state
# Shares of a batch's rows. From the first on it is worth a warning, and from the second on the
# batch is not counted. A sketch estimates the share to within about a tenth.
_SOME, _NEARLY_ALL = 0.05, 0.85
_WHOLE = 0.95  # of an earlier batch


def commonest(label_counts: dict[str, int]) -> dict[str, int]:
    """Return the counts of the ``_MOST_CLASSES`` commonest labels, by their shortened names.

    Beyond the first two, a rare one is left out. It may be a cell that strayed from another column.
    """
    shown = {shortened(label): count for label, count in label_counts.items()}
    ranked = Counter(shown).most_common(_MOST_CLASSES)
    return dict([*ranked[:2], *(item for item in ranked[2:] if item[1] >= FEWEST_TO_STORE)])


def retry_warnings(earlier: Batch, new: Batch) -> Iterator[str]:
    """Yield a warning if ``new`` has other labels or rows than the ``earlier`` batch of its ID.

    A retry may differ in a few rows.
    """
    if new.sum_digest == earlier.sum_digest or new.content_digest == earlier.content_digest:
        return
    assert new.sketch is not None
    size = earlier.sketch["n_rows"] if earlier.sketch else earlier.n_rows
    size_change = abs(new.sketch["n_rows"] - size)
    old, counts = earlier.label_counts, new.label_counts or {}
    if old is None:  # its labels were not recorded, so only the size can be compared
        has_other_labels = not size_change
    else:
        old = commonest(old)
        changes = sum(abs(old.get(label, 0) - counts.get(label, 0)) for label in old | counts)
        has_other_labels = changes > size_change
    if has_other_labels or size_change > _SOME * size:
        what = "labels" if has_other_labels else "rows"
        yield (
            f"The batch {new.name!r} has come again with other {what}. Its first form stays in the "
            "evidence, and this one was not counted. Send a batch only once its labels are final. "
            'To count corrected labels, send all batches to a new series, with series="a-new-name".'
        )


def share_counted(sketch: RowSketch, earlier: Iterable[dict[str, Any] | None]) -> float:
    """Return the share of a batch's rows that the stored sketches hold, with the same labels."""
    stored = map(RowSketch.from_dict, filter(None, earlier))
    return min(1.0, sum(map(sketch.share_in, stored)))


def require_no_extension(new: Batch, earlier: Iterable[Batch]) -> None:
    """Raise an error if a batch is an earlier one with more rows, as a month-to-date table is.

    No row is stored, so the new ones cannot be picked out.
    """
    assert new.sketch is not None
    sketch = RowSketch.from_dict(new.sketch)
    for old in earlier:
        before = RowSketch.from_dict(old.sketch) if old.sketch else sketch
        if before.n_rows < sketch.n_rows and before.share_in(sketch) >= _WHOLE:
            raise GofError(
                f"This batch holds the {before.n_rows:,} rows of an earlier one, and "
                "more. It was not counted, since those would count twice. Pass only the rows "
                "that are new, such as those after the last batch's date."
            )


def is_repeat(share: float) -> bool:
    return share >= _NEARLY_ALL


def overlap_violations(share: float) -> Iterator[Violation]:
    """Yield a violation if a notable ``share`` of a batch's rows was in earlier batches."""
    if share > _SOME:
        outcome = "it was not counted" if is_repeat(share) else "they count twice"
        yield Violation(
            DEPENDENT_ROWS,
            f"About {share:.0%} of a batch's rows were already in earlier batches, so {outcome}.",
            "Send each row in one batch only.",
        )
