"""Pure premium as claim frequency times severity."""
