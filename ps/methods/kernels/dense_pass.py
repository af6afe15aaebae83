"""A primal method's pass over dense rows, which reads each of them from memory only once."""

from __future__ import annotations

from ...base.arrays import Floats
from ...base.jit.compiling import kernel
from ...data.rows.dense_loops import Dense, add_rows, multiply
from ...objective.losses.base import Loss
from .derivatives import find_alphas
from .sums import sum_losses, weight_of

_RUN_ENTRIES, _MIN_RUN = 2**17, 256


@kernel
def linearize(
    rows: Dense,
    loss: Loss,
    given: tuple[Floats, Floats, Floats, float],
    model: tuple[Floats, float],
    found: tuple[Floats, Floats, Floats],
    total: Floats,
    start: int,
    stop: int,
) -> None:
    """`given` is the labels, the weights, and the centre and q of `SmoothedLoss`. `model` is w and
    the intercept. It fills `found` with the scores, the alphas and those times the weights.

    To `total` it adds sum_i s_i alpha_i x_i, and in the last place the sum of the losses.
    """
    (labels, weights, centre, q), (w, intercept), (scores, alpha, factors) = given, model, found
    step, has_weights = max(_RUN_ENTRIES // max(len(rows[1]), 1), _MIN_RUN), w.any()
    for first in range(start, stop, step):
        last = min(first + step, stop)
        run = slice(first, last)
        if has_weights:
            multiply(rows, w, scores, first, last)
        for i in range(first, last):
            scores[i] = (scores[i] if has_weights else 0.0) + intercept
        find_alphas(loss, scores[run], labels[run], centre[run], q, alpha[run])
        total[-1] += sum_losses(loss, scores[run], labels[run], weights[run])
        for i in range(first, last):
            factors[i] = weight_of(weights, i) * alpha[i]
        add_rows(False, rows, factors, total, first, last)
