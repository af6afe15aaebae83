"""What pandas keeps in an Arrow schema, and Arrow's arrays in one piece."""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any

import pyarrow as pa

from ...errors import InputError
from .reader import column_name


def in_one_piece(column: Any) -> Any:
    if not isinstance(column, pa.ChunkedArray):
        return column
    # An empty slice that came by a stream has lost its bytes, and Arrow cannot join it to others.
    chunks = [chunk for chunk in column.chunks if len(chunk)] or [pa.nulls(0, column.type)]
    return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)


def pandas_index(schema: Any) -> frozenset[str]:
    """The columns that hold one. Some tools drop the metadata that names them."""
    names = {name for name in schema.names if "__index_level_" in name}
    with suppress(KeyError, TypeError, ValueError):
        listed = json.loads(schema.metadata[b"pandas"])["index_columns"]
        names |= {name for name in listed if name in schema.names}
    return frozenset(map(column_name, names))


def learn_pandas_types(schema: Any, source: str) -> bool:
    """Whether it must be read again. Until pandas teaches Arrow periods, they are mere integers."""
    kinds = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in schema)
    if not any(kind.startswith(b"pandas.") for kind in kinds):
        return False
    try:
        import pandas
    except ImportError:
        raise InputError(f"{source} holds periods or intervals; `pip install pandas`") from None
    pandas.array([], dtype="period[D]").__arrow_array__()
    return True
