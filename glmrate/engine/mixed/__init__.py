"""Random effects: a ridge on each random term, and the two ways to choose its strength."""
