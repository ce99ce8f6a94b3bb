"""A small neural network on what the simple effects left over.

    shift = max(x @ hidden, 0) @ output

Here ``x`` is ``Inputs.linear()``, and the loss is the log loss of ``offset + shift``. The output
layer starts at 0, so training starts from the offset. It is written out here because scikit-learn's
networks cannot do that. It learns smooth misfit in many columns and classes far faster than trees
do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .design import Inputs
from .link import Targets, total_loss

# With fewer rows a network mostly fits noise.
_MIN_ROWS = 1000
# Cost caps: the epochs in all, the epochs without a gain, and rows x weights x epochs.
_MAX_EPOCHS = 30
_PATIENCE = 3
_WORK = 3e10
# These trade fast learning in few epochs against noise.
_LEARNING_RATE = 4e-3
_WEIGHT_DECAY = 0.1


@dataclass(frozen=True)
class Network:
    """The weights of a network with one hidden layer of rectified linear units."""

    hidden: np.ndarray  # (columns + 1, units)
    output: np.ndarray  # (units, classes)

    def shift(self, inputs: Inputs) -> np.ndarray:
        """Return what the network adds to the logits, as (rows, width)."""
        return self._forward(inputs.linear())

    def _forward(self, matrix: np.ndarray) -> np.ndarray:
        return np.maximum(matrix @ self.hidden, 0) @ self.output


def fit_network(
    inputs: Inputs,
    offset: np.ndarray,
    targets: Targets,
    is_validation: np.ndarray,
    rng: np.random.Generator,
) -> Network | None:
    """Train from ``offset`` (rows, width), and keep the epoch with the least validation loss.

    ``is_validation`` is a (rows,) mask. Returns None if no epoch beats the offset.
    """
    if len(offset) < _MIN_ROWS:
        return None
    matrix, rows = inputs.linear(), np.flatnonzero(~is_validation)
    n_columns, width = matrix.shape[1], offset.shape[1]
    units = int(np.clip(3 * n_columns, 64, 256))
    # Both layers lie in one array, which halves the many small calls of a step.
    weights = np.zeros((n_columns + width, units), dtype=np.float32)
    weights[:n_columns] = rng.standard_normal((n_columns, units), np.float32) * n_columns**-0.5
    network = Network(weights[:n_columns], weights[n_columns:].T)
    n_batches = int(np.clip(len(rows) // 128, 24, 120))
    places = np.array_split(np.arange(len(rows)), min(n_batches, len(rows)))
    batches = [slice(positions[0], positions[-1] + 1) for positions in places]
    optimiser = _Adam(weights, averaging=min(0.2, 2 / n_batches))
    held_matrix, held_offset = matrix[is_validation], offset[is_validation]
    held_targets = targets.take(is_validation)
    best, best_loss, stale = None, total_loss(held_offset, held_targets), 0
    epochs = np.clip(_WORK // (len(rows) * units * (n_columns + width)), 2, _MAX_EPOCHS)
    for _ in range(int(epochs)):
        order = rng.permutation(rows)  # one gather for the epoch is faster than one for each batch
        x, start, y = matrix.take(order, axis=0), offset[order], targets.take(order)
        for batch in batches:
            optimiser.step(_gradients(network, x[batch], start[batch], y.take(batch)))
        average = optimiser.average
        candidate = Network(average[:n_columns].copy(), average[n_columns:].T.copy())
        loss = total_loss(held_offset + candidate._forward(held_matrix), held_targets)
        stale = 0 if loss < best_loss - 0.1 else stale + 1
        if loss < best_loss:
            best, best_loss = candidate, loss
        if stale == _PATIENCE:
            break
    return best


def _gradients(
    network: Network, matrix: np.ndarray, offset: np.ndarray, targets: Targets
) -> np.ndarray:
    """Return the gradient of the mean log loss, as (columns + width, units).

    The hidden layer's part comes first, and then the output layer's, transposed.
    """
    active = matrix @ network.hidden
    is_active = active > 0
    active *= is_active
    errors = targets.residuals(offset + active @ network.output) / -len(matrix)
    backward = np.dot(errors, network.output.T)
    backward *= is_active
    return np.concatenate([matrix.T @ backward, errors.T @ active])


class _Adam:
    """Adam with decoupled weight decay, and an exponential moving average of the weights.

    See Kingma and Ba (2015), "Adam: a method for stochastic optimization", and Loshchilov and
    Hutter (2019), "Decoupled weight decay regularization". Here beta1 is 0.9 and beta2 is 0.99.
    """

    def __init__(self, weights: np.ndarray, averaging: float) -> None:
        self.weights, self.averaging, self.steps = weights, averaging, 0
        self.average = weights.copy()
        self.mean, self.square = np.zeros_like(weights), np.zeros_like(weights)

    def step(self, gradient: np.ndarray) -> None:
        """Update the weights and their average in place."""
        self.steps += 1
        rate = _LEARNING_RATE * (1 - 0.99**self.steps) ** 0.5 / (1 - 0.9**self.steps)
        gradient += 1e-15  # keeps the moments of a dead unit from going subnormal
        self.mean += 0.1 * (gradient - self.mean)
        self.square += 0.01 * (gradient * gradient - self.square)
        self.weights *= 1 - _LEARNING_RATE * _WEIGHT_DECAY
        self.weights -= rate * self.mean / (np.sqrt(self.square) + 1e-7)
        self.average += self.averaging * (self.weights - self.average)
