"""The model matrix as codes, its cross-products, and what is solved from them."""
