"""A plan's tables and parts, and the pricing of policies from them."""
