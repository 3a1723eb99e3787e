"""Values held partition by partition of a Dask table, and the tasks that pass over them.

Dask is imported on first use.
"""

from glmrate._distributed.values import (
    Distributed,
    combine,
    each,
    gather,
    kept,
    knowing,
    require_in_memory,
    total,
)

__all__ = [
    "Distributed",
    "combine",
    "each",
    "gather",
    "kept",
    "knowing",
    "require_in_memory",
    "total",
]
