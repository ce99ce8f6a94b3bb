"""The log loss that a correction has saved on batches that it had not yet learned from.

The gain is the saved loss over the original model's, each summed over batches. An *outlying* batch
is left out: one on which the original's loss per row is over three times its recent median. With an
input in the wrong unit, one batch can have more loss than all the others together, and whatever
softens the probabilities saves much of it. A lasting change soon raises the median.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# Lower values leave out more batches by chance or in a real drift, and higher ones let a corrupt
# batch count for more. The excess, in nats, spares a small batch with a few more rare events.
_TIMES_USUAL, _LEAST_EXCESS, _N_USUAL = 3.0, 30.0, 8
_N_RECENT = 3  # batches whose gains are reported one by one


@dataclass(frozen=True)
class Gain:
    """Sums of the original model's log loss, and of what the correction saved of it."""

    original: float = 0.0
    saved: float = 0.0
    n_batches: int = 0
    recent_shares: tuple[float, ...] = ()
    mean_losses: tuple[float, ...] = ()  # the original model's, on the latest batches
    is_latest_outlying: bool = False

    @property
    def share(self) -> float:
        """Return the share of the original model's log loss that was saved."""
        return self.saved / self.original if self.original else 0.0

    def after(self, original: float, served: float | None, n_rows: int) -> Gain:
        """Return the gain after a batch with these summed losses; ``None`` leaves it unscored."""
        usual = float(np.median(self.mean_losses)) * n_rows if self.mean_losses else original
        is_outlying = original > max(_TIMES_USUAL * usual, usual + _LEAST_EXCESS)
        mean_losses = (*self.mean_losses, original / n_rows)[-_N_USUAL:]
        noted = replace(self, mean_losses=mean_losses, is_latest_outlying=is_outlying)
        if served is None or is_outlying or not original:
            return noted
        return replace(
            noted,
            original=self.original + original,
            saved=self.saved + original - served,
            n_batches=self.n_batches + 1,
            recent_shares=(*self.recent_shares, 1 - served / original)[-_N_RECENT:],
        )
