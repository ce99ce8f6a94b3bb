"""The log loss that a correction has saved on batches that it had not yet learned from.

The gain is ``sum_t c_t saved_t / sum_t c_t original_t`` over batches ``t``. The factor ``c_t`` is 1
unless the original model's loss per row is over three times its median on the latest batches, and
then brings it down to that. One batch with an input in the wrong unit could otherwise have more
loss than all the others together, and decide the gain for good.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# A lower multiple would bind by chance on small batches, and a higher one let one batch dominate.
_TIMES_USUAL, _N_USUAL = 3.0, 8
_N_RECENT = 3  # batches whose gains are reported one by one


@dataclass(frozen=True)
class Gain:
    """Sums of the original model's log loss, and of what the correction saved of it."""

    original: float = 0.0
    saved: float = 0.0
    n_batches: int = 0
    recent_shares: tuple[float, ...] = ()
    mean_losses: tuple[float, ...] = ()  # the original model's, on the latest batches

    @property
    def share(self) -> float:
        return self.saved / self.original if self.original else 0.0

    def after(self, original: float, served: float | None, total_weight: float) -> Gain:
        """Return the gain after a batch with these summed losses, or none served to score."""
        mean_loss = original / total_weight
        noted = replace(self, mean_losses=(*self.mean_losses, mean_loss)[-_N_USUAL:])
        if served is None or not original:
            return noted
        usual = float(np.median(self.mean_losses or [mean_loss]))
        counted = original * min(1.0, _TIMES_USUAL * usual / mean_loss)
        share = 1 - served / original
        return replace(
            noted,
            original=self.original + counted,
            saved=self.saved + share * counted,
            n_batches=self.n_batches + 1,
            recent_shares=(*self.recent_shares, share)[-_N_RECENT:],
        )
