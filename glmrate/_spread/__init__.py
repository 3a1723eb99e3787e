"""Values that are spread over the partitions of a Dask table. Dask is imported on first use."""

from glmrate._spread.values import Spread, combine, each, gather, kept, total

__all__ = ["Spread", "combine", "each", "gather", "kept", "total"]
