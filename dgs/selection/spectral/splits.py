"""A lower bound that knows that picks are whole.

The error is a sum over directions c of cᵀM⁻¹c, where M = A + Σ_S ssᵀ is the precision after the picks S, and for any
vector y

    cᵀM⁻¹c ≥ 2cᵀy − yᵀAy − Σ_S (sᵀy)².

The convex relaxation takes one y for each direction. But call some nodes the direction's *site*: it holds either at
most n picks or at least n + 1, and each case may have its own y. With tolls p, q ≥ 0 on the two conditions, both cases
imply

    cᵀM⁻¹c ≥ min(level_few − p·n, level_many + q·(n + 1)) − Σ_S price,

where level = 2cᵀy − yᵀAy, and a node's price is max((sᵀy_few)² − p, (sᵀy_many)² + q) on the site and the same without
tolls off it. Any site will do, so each node takes the lower of its two prices. The sum over the directions is a
constant less the picks' total price, and no allowed set costs more than the dearest one.
"""

from dataclasses import dataclass

import numpy as np

from dgs.parallel.blocks import chunks


@dataclass(frozen=True, eq=False)
class Splits:
    """No set of picks has an error below `constant` less the sum of its `prices`. Arrays have a column a direction."""

    constant: float
    few: np.ndarray  # y where the site holds at most n picks
    many: np.ndarray
    few_toll: np.ndarray
    many_toll: np.ndarray

    def prices(self, u: np.ndarray, noise: np.ndarray) -> np.ndarray:
        prices = np.empty(len(u))
        for rows in chunks(len(u), u.shape[1], floats=16384):
            prices[rows] = self.prices_of(u[rows] / np.sqrt(noise[rows, None]))
        return prices

    def prices_of(self, seen: np.ndarray) -> np.ndarray:
        """For rows that are already divided by their noise's deviation."""
        few, many = seen @ self.few, seen @ self.many
        few *= few
        many *= many
        off_site = np.maximum(few, many)
        few -= self.few_toll
        many += self.many_toll
        on_site = np.maximum(few, many, out=few)
        return np.minimum(off_site, on_site, out=on_site) @ np.ones_like(self.few_toll)
