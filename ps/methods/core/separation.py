"""Classes that the features without a penalty separate, so that the lowest objective is 0."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Floats, Vector
from ..messages import CountErrors
from .feature_map import FeatureMap
from .nodes import Script

SEPARABLE = (
    "the classes are separable by features that have no penalty, so larger weights always fit as"
    " well or better, and without a penalty no model is the optimum"
)


def separates(features: FeatureMap, w: Floats) -> Script[bool]:
    """Do the unpenalised weights alone put every row on its own side?"""
    run, problem = features.run, features.run.problem
    if not (problem.loss.classifies and len(problem.unpenalised)):
        return False
    alone = np.zeros(len(w))
    alone[problem.unpenalised] = w[problem.unpenalised]
    errors = yield from run.nodes.ask_all(
        lambda node: CountErrors(Vector.nonzeros(features.restrict(node, alone)))
    )
    return not any(report.count for report in errors)
