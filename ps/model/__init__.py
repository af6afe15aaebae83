"""A trained model: predicting with it, scoring it, and its files."""

from .public import Model, model_record
from .record import ModelRecord

__all__ = ["Model", "ModelRecord", "model_record"]
