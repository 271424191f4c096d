"""Arrays on a band's nodes, stored without what repeats or is never used."""

import numpy as np

from .values import Json


def packed(values: np.ndarray, kept: np.ndarray | None = None) -> Json:
    """Store (field, row, column, ...), with only the `kept` entries of each node.

    Nodes far from the observed sky are all alike, and are stored once.
    """
    flat = values.reshape(np.prod(values.shape[:3]), -1)
    used = np.ones(flat.shape, bool)
    is_symmetric = (
        kept is None and values.ndim == 5 and np.array_equal(values, values.mT)
    )
    if is_symmetric:
        used &= np.triu(np.ones(values.shape[-2:], bool)).ravel()
    elif kept is not None:
        used = np.broadcast_to(kept, values.shape).reshape(flat.shape)
    rows = np.ascontiguousarray(np.where(used, flat, 0))
    if not rows.size:
        return values
    keys = rows.view(f"V{rows[0].nbytes}").ravel()
    _, first, nodes = np.unique(keys, return_index=True, return_inverse=True)
    return {
        "shape": values.shape,
        "symmetric": is_symmetric,
        "nodes": nodes.astype(np.uint32),
        "used": np.packbits(used[first]),
        "values": rows[first][used[first]],
    }


def unpacked(record: Json) -> np.ndarray:
    if isinstance(record, np.ndarray):
        return record
    shape, nodes = record["shape"], record["nodes"]
    size = int(np.prod(shape[3:]))
    used = np.unpackbits(record["used"])[: (int(nodes.max()) + 1) * size].reshape(
        -1, size
    )
    rows = np.zeros(used.shape, record["values"].dtype)
    rows[used > 0] = record["values"]
    values = rows[nodes].reshape(shape)
    return values + np.triu(values, 1).mT if record["symmetric"] else values
