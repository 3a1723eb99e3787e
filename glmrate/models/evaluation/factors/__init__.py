"""A column's whole effect on the price, over all terms, parts and perils."""
