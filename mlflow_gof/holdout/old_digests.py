"""The digest under which releases before 0.6 stored a monitor's batches. It is only looked up.

Their oldest batches have no other, so any change here would count a retried batch twice.
"""

from __future__ import annotations

import hashlib

import numpy as np
import pandas as pd

from .digests import as_texts, rounded

_FNV_PRIME = np.uint64(0x100000001B3)


def content_digest(data: pd.DataFrame) -> str:
    """Return the SHA-256 of the sorted row hashes, which ignores the order of rows and columns."""
    hashes, columns = np.zeros(len(data), dtype=np.uint64), [c for _, c in data.items()]
    for position in np.argsort([str(name) for name in data.columns], kind="stable"):
        column = columns[position]
        if pd.api.types.is_numeric_dtype(column):
            values = rounded(column.to_numpy(dtype=float, na_value=np.nan))
        else:
            values = as_texts(column, str)
        hashes = hashes * _FNV_PRIME + pd.util.hash_array(values)
    return hashlib.sha256(np.sort(hashes).tobytes()).hexdigest()[:32]
