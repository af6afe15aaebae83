"""Further steps on the rows that a sweep has moved most, in long runs of the damped rule at a kink.

Rows that are nearly copies of each other trade their alphas at a small and steady rate. A handful
of them can hold most of the gap for a thousand sweeps, long after the others have settled.
"""

from __future__ import annotations

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats


def further_visits(rows: Array, gains: Floats, share: float, random: np.random.Generator) -> Array:
    """The rows to visit, in order. `gains` are the sweep's, and `share` scales the extra work."""
    visits, swept = [rows[:0]], len(rows)
    for part, repeats in tuning.RESTLESS_ROWS:
        if (count := int(share * part * swept)) < 2:
            break
        top = np.argpartition(gains, -count)[-count:]
        rows, gains = rows[top], gains[top]
        visits.append(random.permuted(np.tile(rows, (repeats, 1)), axis=1).ravel())
    return np.concatenate(visits)
