"""How a client learns that the rows it laid out no longer suit a job's model."""

from __future__ import annotations

import hashlib
import json

from ...data.schema import Schema

# In the trailing metadata of Predict. A job's features change if its shards do.
INPUTS_KEY = "cocoa-model-inputs"


def inputs_digest(width: int, table: Schema | None) -> str:
    """Rows are laid out for all the buckets, so which are in use does not matter."""
    return hashlib.sha256(json.dumps([width, table and table.to_plain()]).encode()).hexdigest()
