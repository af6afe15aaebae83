"""Between the public `Dataset` and `Model`, and the records that the library passes on."""

from dataclasses import replace

import ps
from ps.model import ModelRecord


def record(it):
    """A record stays as it is."""
    return it._record if isinstance(it, ps.Dataset | ps.Model) else it


def model_of(**fields):
    return ps.Model(ModelRecord(**fields))


def changed(model, **fields):
    return ps.Model(replace(record(model), **fields))
