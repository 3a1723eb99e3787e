"""Groups within groups. A label counts within its parent, so labels may repeat across parents."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmrate._distributed import Distributed, each, kept
from glmrate.data.table import Table
from glmrate.design.random.groups import Groups, condensed_groups, learn_groups


@dataclass(frozen=True)
class Nesting:
    """Tiers from the top down. A node of a tier is a parent node and a label of that tier."""

    groups: list[Groups]
    keys: list[np.ndarray]  # by tier, ascending: parent node × number of labels + label

    def parents(self, tier: int) -> np.ndarray:
        """Each node's parent. Those of the top tier are all 0."""
        return self.keys[tier] // len(self.groups[tier])

    def levels(self, tier: int) -> np.ndarray:
        return self.groups[tier].levels[self.keys[tier] % len(self.groups[tier])]

    def paths(self, tier: int) -> list[str]:
        """Each node's labels from the top down, as 'North/12'."""
        own = list(map(str, self.levels(tier)))
        if not tier:
            return own
        above = self.paths(tier - 1)
        return [f"{above[i]}/{label}" for i, label in zip(self.parents(tier), own, strict=True)]

    def encode(self, table: Table, *, allow_missing: bool) -> list[np.ndarray]:
        """Each row's node in each tier, or -1 from the first tier in which it is new."""
        nodes = [self.groups[0].encode(table, allow_missing=allow_missing)]
        for groups, known in zip(self.groups[1:], self.keys[1:], strict=True):
            codes = groups.encode(table, allow_missing=allow_missing)
            keys = nodes[-1] * len(groups) + codes
            places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            nodes.append(np.where((codes >= 0) & (known[places] == keys), places, -1))
        return nodes


def learn_nesting(
    table: Table, names: Sequence[str], *, allow_missing: bool
) -> tuple[Nesting, np.ndarray]:
    """The tiers, and each row's node in the lowest."""
    if isinstance(table, Distributed):
        short = condensed_groups(table, names, allow_missing=allow_missing)[0]
        nesting = learn_nesting(short, names, allow_missing=allow_missing)[0]
        return nesting, kept(each(nesting.encode, table, allow_missing=allow_missing)[-1])
    top, nodes = learn_groups(table, names[0], allow_missing=allow_missing)
    nesting = Nesting([top], [np.arange(len(top))])
    for name in names[1:]:
        groups, codes = learn_groups(table, name, allow_missing=allow_missing)
        nodes, keys = pd.factorize(nodes * len(groups) + codes, sort=True)
        nesting.groups.append(groups)
        nesting.keys.append(keys)
    return nesting, nodes
