"""The shapes that an effect may take along one axis, and how far each is trusted.

An effect is a sum of lines, bends, steps and single levels, each with a normal prior. Shapes of
one kind share a variance, which is estimated as in credibility. The prior has Student's tails, so
a shape that the data insist on, such as one sharp step, gets a variance of its own.
"""

import numpy as np

_LINE, _BEND, _STEP, _SPIKE, _LEVEL = range(5)
_START = np.array([0.5, 0.35, 0.1, 0.05, 1.0])  # each kind's share of the first variance
# What a degree of freedom of each kind must earn. Above 1, a rough shape gives way to a smooth one.
_PRICE = np.array([1.0, 1.1, 1.3, 1.5, 1.0])
_TAILS = 8.0  # Student's degrees of freedom
_FASTEST = 10.0  # change of a variance in one round
TINY = 1e-100


class Shapes:
    """`columns` are bands × shapes. `scales` place the ordered bands, in one or more ways."""

    def __init__(
        self, scales: np.ndarray, weight: np.ndarray, effect: np.ndarray | None = None
    ) -> None:
        size, ordered = len(weight), len(scales) if len(scales) > 2 else 0
        share = (weight + 1e-9 * weight.mean()) / weight.sum()
        kinds = _ordered_shapes(scales, share[:ordered]) if ordered else {}
        kinds = {
            k: np.vstack([c, np.zeros((size - ordered, c.shape[1]))]) for k, c in kinds.items()
        }
        if effect is not None and ordered and np.ptp(effect) > 1e-6:
            kinds[_LINE] = np.column_stack([kinds[_LINE], _standard(effect[:, None], share)])
        for kind, columns in kinds.items():
            spread = (share @ columns**2).sum() / share[:ordered].sum()
            kinds[kind] = columns / np.sqrt(spread + 1e-20)  # one band may hold all the weight
        if ordered < size:
            kinds[_LEVEL] = np.eye(size)[:, ordered:]
        self.columns = np.hstack([*kinds.values()])
        self.kinds = np.repeat([*kinds], [columns.shape[1] for columns in kinds.values()])
        self.forget()

    def forget(self) -> None:
        self.common, self.variances = _START.copy(), _START[self.kinds]

    def scale(self, factor: float) -> None:
        self.common, self.variances = self.common * factor, self.variances * factor

    def centred(self, share: np.ndarray) -> np.ndarray:
        return self.columns - share @ self.columns

    def basis(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns with standard normal coefficients, centred and orthogonal under the weights.

        Also the matrix that takes an effect to its coefficients.
        """
        share = weight / weight.sum() + 1e-12
        shapes = self.centred(share) * np.sqrt(self.variances)
        self.spreads = np.mean(shapes**2, axis=0)  # what each adds to a band's prior variance
        weighted = shapes * np.sqrt(share)[:, None]
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
        kept = values > max(1e-9 * values[-1], TINY)
        self._loadings = weighted.T @ (vectors[:, kept] / np.sqrt(values[kept]))
        basis = shapes @ self._loadings
        return basis, (basis * share[:, None] / values[kept]).T

    def learn(self, coef: np.ndarray, freedom: np.ndarray, n_axes: int, charge: float) -> None:
        """One of MacKay's steps: a variance grows if its shapes earn more than they use.

        `coef` has a row for each column of the last basis, and `freedom` is that row's total.
        Each unit of variance uses `charge` degrees of freedom besides.
        """
        earned = ((self._loadings @ coef) ** 2).sum(axis=1)
        used = self._loadings**2 @ freedom + charge * self.spreads
        # A shape that stands out says little about the others of its kind.
        say = np.minimum(self.common[self.kinds] / self.variances, 1.0)
        totals = [np.bincount(self.kinds, say * x, len(_START)) + TINY for x in (earned, used)]
        ratio = np.clip(totals[0] / (_PRICE * totals[1]), 1 / _FASTEST, _FASTEST)
        # The axes of a table share its growth, and each moves with more caution.
        ratio **= 1 / n_axes
        self.common = np.maximum(self.common * ratio, 1e-12)
        prior = _TAILS * self.common[self.kinds]
        self.variances = (prior + earned * self.variances) / (_TAILS + used)


def _ordered_shapes(scales: np.ndarray, share: np.ndarray) -> dict[int, np.ndarray]:
    share = share / share.sum()
    spans = np.ptp(scales, axis=0)
    scales = (scales[:, spans > 0] - scales[0, spans > 0]) / spans[spans > 0]
    place = scales.mean(axis=1)
    gaps, line = np.maximum(np.diff(place), 0), _standard(place[:, None], share)
    bends = np.abs(place[:, None] - place[1:-1]) * np.sqrt(gaps[1:] + gaps[:-1])
    kinds = {
        _LINE: _standard(scales, share),
        _BEND: bends - line * (share @ (line * bends)),
        _STEP: np.tri(len(place), len(gaps), -1) * np.sqrt(gaps + gaps.mean()),
        _SPIKE: np.eye(len(place)),
    }
    return {kind: columns - share @ columns for kind, columns in kinds.items()}


def _standard(columns: np.ndarray, share: np.ndarray) -> np.ndarray:
    columns = columns - share @ columns
    return columns / np.sqrt(share @ columns**2 + TINY)
