"""What the GLMs gain from `penalty=` and from penalised terms."""
