"""Groups, their nesting, and the random terms made of them."""
