"""Random effects: a penalty on each random term, and the ways to choose its strength.

`laplace`, `quadrature`, `pql` and `credibility` each fit a model from the same `start`.
`methods` chooses among them. To any of them, `correlated` adds correlations between terms, and
`penalised` adds penalties on the fixed columns.
"""
