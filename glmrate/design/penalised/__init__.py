"""The bases of `smooth`, `monotone`, `fuse` and `spatial` terms."""
