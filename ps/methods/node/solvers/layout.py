"""Where a sweep keeps each feature's numbers, when there are too many for the cache.

The common features go first, so that they share cache lines. With a stride of 2, each feature's
sigma' lies right after its entry of u, and comes with the same load.
"""

from __future__ import annotations

import numpy as np

from ....base.arrays import Array, Floats
from ....base.threads import ThreadTeam
from ....data.rows import SparseRows
from ....data.rows.loops import MIN_UNCACHED_WIDTH, count_columns
from ...kernels.exchange import gather
from ...kernels.layout import place_by_count

_SAMPLED_ONE_IN, _SAMPLED_RUN = 16, 2**16
_SAMPLED_ENTRIES = 1000


def has_common_first(rows: SparseRows) -> bool:
    """Are most entries in the first few columns already, as presolve leaves them?"""
    sample = rows.columns[:: 1 + len(rows.columns) // _SAMPLED_ENTRIES]
    return bool(2 * np.count_nonzero(sample < MIN_UNCACHED_WIDTH // 2) > len(sample))


class Layout:
    def __init__(self, rows: SparseRows, width: int, stride: int, team: ThreadTeam) -> None:
        """The last feature stays last, since it may be the intercept's."""
        columns, self.places = rows.columns, np.zeros(width, np.uint32)
        """Of each feature, in `u`."""
        for first in range(0, len(columns), _SAMPLED_ONE_IN * _SAMPLED_RUN):
            count_columns(columns[first : first + _SAMPLED_RUN], self.places)
        place_by_count(self.places[:-1], stride)
        self.places[-1] = stride * (width - 1)
        self.columns: Array = np.empty(len(columns), np.uint32)
        """For `rows`. They no longer ascend."""
        spans = team.spans(len(columns), _SAMPLED_ONE_IN * _SAMPLED_RUN)
        team.map(lambda at: gather(self.places, columns[at], self.columns[at]), spans)
        self.columns.flags.writeable = False
        numbers = np.zeros(stride * width)
        self.u = numbers[: len(numbers) + 1 - stride]
        self._sigma = numbers[1:] if stride == 2 else None

    def arranged(self, feature_sigma: Floats) -> Floats:
        """In the places of `u`. An empty one stays so."""
        if not len(feature_sigma):
            return feature_sigma
        if self._sigma is None:
            self._sigma = np.zeros(len(self.u))
        self._sigma[self.places] = feature_sigma
        return self._sigma
