"""log sum_k exp(z_k) - z_y: logistic regression of all the classes together."""

from .base import IDENTITY, Link
from .logistic import Logistic


class Softmax(Logistic):
    """In one class's score, with the rest held, it is logistic. It has kernels of its own."""

    stacks_classes = True
    # ONNX's own operator takes off the largest score.
    probabilities = Link(lambda z: z - z.max(axis=1, keepdims=True), IDENTITY.apply_in_onnx)
