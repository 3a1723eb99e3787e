"""Values held partition by partition of a Dask table, and the tasks that pass over them.

Dask is imported on first use.
"""

from glmrate._distributed.values import Spread, combine, each, gather, kept, total

__all__ = ["Spread", "combine", "each", "gather", "kept", "total"]
