"""From pairs of neighbours to a map's roughness, and to fewer coefficients for a large map."""

import numpy as np
from scipy import sparse

_MOST_COEFFICIENTS = 1_200  # their Gram matrix is dense
_PULL = 0.01  # towards the overall rate, against 1 towards each neighbour


def map_roughness(pairs: np.ndarray, exposure: np.ndarray) -> sparse.csr_array:
    """A row for each pair's difference, then one for each territory's own effect.

    A territory without data has no pull of its own, so it lies exactly at its neighbours' mean.
    An island has the overall rate as its one neighbour.
    """
    from scipy.sparse.csgraph import connected_components

    links, each = _links(pairs, len(exposure)), sparse.eye_array(len(exposure), format="csr")
    part = connected_components(links, directed=False)[1]
    adrift = (np.bincount(part, exposure)[part] == 0) | (links.sum(axis=1) == 0)
    pull = np.where(adrift, 1.0, _PULL * (exposure > 0))
    differences = each[pairs[:, 0]] - each[pairs[:, 1]]
    return sparse.vstack([differences, sparse.diags_array(np.sqrt(pull))], "csr")


def map_basis(pairs: np.ndarray, exposure: np.ndarray) -> sparse.csr_array:
    """Territories × coefficients: one each, or on a large map, blurred patches of neighbours."""
    size = len(exposure)
    basis = each = sparse.eye_array(size, format="csr")
    if size <= _MOST_COEFFICIENTS:
        return basis
    links = _links(pairs, size)
    while (excess := basis.shape[1] - _MOST_COEFFICIENTS) > 0:
        patch_of = _pair_off(sparse.csr_array(basis.T @ links @ basis), exposure @ basis, excess)
        if patch_of.max() + 1 == basis.shape[1]:
            break
        basis = basis @ sparse.eye_array(patch_of.max() + 1, format="csr")[patch_of]
    # A territory keeps more than half its own value, so that no two patches blur into one.
    own = links.sum(axis=1) + 1
    blur = sparse.diags_array(1 / (2 * own - 1)) @ (links + each * own)
    for _ in range(int(np.ceil(np.sqrt(size / basis.shape[1])))):
        basis = blur @ basis
    return sparse.csr_array(basis)


def _links(pairs: np.ndarray, size: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    return one_way + one_way.T


def _pair_off(links: sparse.csr_array, exposure: np.ndarray, most: int) -> np.ndarray:
    """Join up to `most` pairs of neighbours, the thinnest first. Gives each one's new number."""
    partner, taken = np.arange(len(exposure)), np.zeros(len(exposure), dtype=bool)
    for own in np.argsort(exposure, kind="stable"):
        near = links.indices[links.indptr[own] : links.indptr[own + 1]]
        near = near[~taken[near] & (near != own)]
        if most and len(near) and not taken[own]:
            partner[own] = near[np.argmin(exposure[near])]
            taken[[own, partner[own]]] = True
            most -= 1
    return np.unique(partner, return_inverse=True)[1]
