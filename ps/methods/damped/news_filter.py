"""The filter on the way from the server to the nodes: see `kernels.filtering`.

Its remainder is the difference between z and what the nodes have been told.
"""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, Vector
from ...base.codes import CODE_VALUES
from ..core.feature_map import FeatureMap, loops

_MIN_ENTRIES_PER_THREAD = 250_000


class NewsFilter:
    """Its methods return None, and change nothing, if codes cannot hold the news."""

    def __init__(self, features: FeatureMap, sigma_codes: Array) -> None:
        self._features, self._team = features, features.run.team
        by_code = loops().weights_for(1 / np.maximum(CODE_VALUES, CODE_VALUES[1]))
        self._weights = loops().looked_up(by_code, sigma_codes)

    def for_all(self, z: Floats) -> list[Vector] | None:
        """It filters once, and picks out each node's codes."""
        features, nodes = self._features, range(len(self._features.shards))
        codes, scale = self._tell(z, features.copies.told)
        if not scale:
            return None

        def pick(span: slice) -> list[Vector]:
            return [
                loops().as_vector(codes, scale, features.subset_of(node)) for node in nodes[span]
            ]

        least = 1 + _MIN_ENTRIES_PER_THREAD // (1 + features.size_of(0))
        parts = self._team.map(pick, self._team.spans(len(nodes), least))
        return [news for part in parts for news in part]

    def for_one(self, node: int, z: Floats) -> Vector | None:
        """`z` has the node's features alone."""
        copies = self._features.copies
        told = copies.apart[node] = np.require(copies.of(node), np.float64, "W")
        codes, scale = self._tell(z, told, node)
        return loops().as_vector(codes, scale) if scale else None

    def _tell(self, z: Floats, told: Floats, node: int | None = None) -> tuple[Array, float]:
        weights = self._weights if node is None else self._features.restrict(node, self._weights)
        codes, scale = loops().take_codes(z, weights, tuning.LEAVE_OUT, self._team, told)
        return codes, scale
