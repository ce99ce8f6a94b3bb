"""Simple effects on the logits: a calibration curve, slopes, tables, corners and products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...stats.binning import bin_of
from .design import Inputs

# The calibration curve's knots, in logits. They are closest where most logits fall. The ends lie
# beyond any logit that `link` produces.
KNOTS = np.array([-28, -14, -8, -5, -3, -1.5, -0.5, 0.5, 1.5, 3, 5, 8, 14, 28], dtype=float)
SURFACE, REFERENCES = ("surface",), ("references",)


@dataclass
class Effects:
    """The coefficients of simple effects, keyed by term. Sums of effects are effects.

    ``("curve",)``            shift at each of ``KNOTS``, applied to every class's own logit
    ``("bias",)``             (classes,)
    ``("slopes",)``           (columns, classes), on the scaled numbers
    ``("table", j)``          (bins, classes), on the bins of number or category ``j``
    ``("corner", i, j)``      (bins of i, bins of j, classes), on the bins of two columns
    ``("tokens",)``           (tokens, classes), on words and on the levels of large categories
    ``("product", i, j)``     (classes,), on the product of two scaled numbers
    ``("surface",)``          (columns, classes), on the basis of a ``Surface``
    ``("references",)``       (references,), on each reference's disagreement with the model
    """

    terms: dict[tuple, np.ndarray] = field(default_factory=dict)

    def add(self, other: Effects, weight: float) -> None:
        """Add ``weight`` times the other's coefficients to these, in place."""
        for key, values in other.terms.items():
            self.terms[key] = self.terms.get(key, 0.0) + np.float32(weight) * values

    def calibration_shift(self, logits: np.ndarray) -> np.ndarray:
        """Return the shift from the curve and the biases, which need no features.

        ``logits`` and the result are (rows, width).
        """
        total = np.zeros_like(logits)
        if ("curve",) in self.terms:
            total += np.interp(logits, KNOTS, self.terms["curve",])
        total += self.terms.get(("bias",), 0)
        return total

    def shift(
        self,
        inputs: Inputs,
        edges: list[np.ndarray],
        on_surface: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return what all terms together add to the logits, as (rows, width).

        ``edges`` holds each number's cut points, and ``on_surface`` maps the surface's coefficients
        to its shift. A square is centred by subtracting 1.
        """
        total = self.calibration_shift(inputs.logits)
        for (kind, *columns), values in self.terms.items():
            if kind == "slopes":
                total += inputs.scaled @ values
            elif kind == "surface":
                assert on_surface is not None
                total += on_surface(values)
            elif kind == "references":
                total += np.tensordot(values, inputs.disagreements, axes=1)
            elif kind == "tokens":
                total += inputs.tokens @ values
            elif kind == "table":
                total += values[bin_codes(inputs, edges, columns[0])]
            elif kind == "corner":
                total += values[tuple(bin_codes(inputs, edges, column) for column in columns)]
            elif kind == "product":
                first, second = columns
                product = inputs.scaled[:, first] * inputs.scaled[:, second] - (first == second)
                total += product[:, None] * values
        return total


def bin_codes(inputs: Inputs, edges: list[np.ndarray], column: int) -> np.ndarray:
    """Return each row's bin. Numbers come first, with a last bin for NaN; categories follow."""
    if column >= len(edges):
        return inputs.categories[:, column - len(edges)]
    return bin_of(inputs.numbers[:, column], edges[column], np.uint8)
