"""From a formula and a table to frozen terms, and from coefficients to each term's effects."""
