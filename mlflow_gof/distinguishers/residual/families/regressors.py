"""What the families build their candidates from. Nothing here looks at a label."""

from __future__ import annotations

import numpy as np

from ..binning import Binning
from ..design import Inputs
from ..effects import Effects
from ..shapes import Corners
from ..surface import Surface


class Regressors:
    """The inputs of some rows, with their bins, their corners and the basis of a surface.

    ``slope_columns`` are tried for a single slope. They are the scaled numbers, followed by any
    ``more_columns``.
    """

    def __init__(
        self, inputs: Inputs, rng: np.random.Generator, more_columns: np.ndarray | None = None
    ) -> None:
        self.inputs, self.bins = inputs, Binning(inputs)
        self.corners = Corners(self.bins)
        self.surface = Surface.fit(inputs, self.bins, rng)
        self.basis = self.surface.basis(inputs, self.bins.matrix.T) if self.surface else None
        self.slope_columns = inputs.scaled
        if more_columns is not None:
            self.slope_columns = np.hstack([inputs.scaled, more_columns])
        self.slope_squares = self.slope_columns**2

    def shift(self, effects: Effects) -> np.ndarray:
        """Return what ``effects`` add to these rows' logits, as (rows, width)."""
        return effects.shift(self.inputs, self.bins.edges, lambda values: self.basis @ values)

    def tables(self, by_bin: np.ndarray) -> Effects:
        """Return the effects that shift each bin's rows by (bins, width) ``by_bin``."""
        used = np.unique(self.bins.column[by_bin.any(axis=1)])
        return Effects({("table", int(j)): by_bin[self.bins.bins_of(j)] for j in used})
