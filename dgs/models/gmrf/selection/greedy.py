"""On the driver: many picks from one set of gains, by lazy greedy selection among the candidates.

Readings screen each other, so a pick lowers only the gains of the nodes that it is now the nearest pick to. On paths
and in the plane, a gain goes with the square of that distance.

Reference: Minoux, "Accelerated greedy algorithms for maximizing submodular set functions" (1978).
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from dgs.core.compile import scalar_kernel
from dgs.models.gmrf.selection.candidates import Candidates
from dgs.models.gmrf.selection.voronoi import UNREACHED
from dgs.selection.limits import BudgetAndQuotas
from dgs.selection.nodes import Nodes

_MANY_PICKS = 100
_LARGEST_DROP = 4  # from one pick's score to the next; after a larger one, the gains need a new solve


@dataclass(frozen=True, eq=False)
class NewPicks:
    nodes: Nodes
    last_score: float
    gains_used_up: bool


def pick(
    candidates: Candidates,
    picks: Nodes,
    solved: int,
    last_score: float,
    limits: BudgetAndQuotas,
    m: int,
    goal: int,
    exact: bool = False,
) -> NewPicks:
    """Up to `goal` picks in all. The gains are those after the first `solved` picks; `last_score` is 0 if all."""
    # Sampled gains are noisy and distances are not, and among many picks the noise wins some that leave holes.
    power = 0 if exact else 0.25 + 4 * (1 - candidates.precision) ** 2 * solved / (solved + _MANY_PICKS)
    graph = candidates.distances.indptr, candidates.distances.indices, candidates.distances.data
    distance = np.full(len(picks) + len(candidates.nodes), UNREACHED)
    _add_sites(graph, np.arange(solved), distance)
    solved_distance = distance[len(picks) :].astype(float)
    reached = solved_distance[distance[len(picks) :] != UNREACHED]
    scores = candidates.scores * np.minimum(solved_distance, reached.max(initial=1)) ** power
    _add_sites(graph, np.arange(solved, len(picks)), distance)
    nodes, room = candidates.nodes, _room(limits, picks, m)
    chosen, last_score, used_up = _lazy_greedy(
        graph,
        distance,
        solved_distance,
        scores,
        last_score,
        goal - len(picks),
        2 + power,
        nodes.cost,
        nodes.group,
        *room,
    )
    return NewPicks(nodes[chosen], last_score, used_up)


def take_best(candidates: Candidates, picks: Nodes, limits: BudgetAndQuotas, m: int, goal: int) -> Nodes:
    """By their scores alone, as if they were all far apart."""
    apart = replace(candidates, distances=csr_array(candidates.distances.shape, dtype=np.int64))
    return pick(apart, picks, len(picks), 0.0, limits, m, goal).nodes


def _room(limits: BudgetAndQuotas, picks: Nodes, m: int) -> tuple[np.ndarray, np.ndarray, int, float, np.ndarray]:
    """What the limits leave: picks that each group may take and must take, picks and money beyond the quotas' needs,
    and the least of that money that a needed pick sets free."""
    deficits = limits.deficits(picks.group)
    slack, released = limits.budget * (1 + 1e-12), np.zeros(len(deficits))
    if limits.budgeted:
        slack -= picks.cost.sum()
        for group in np.flatnonzero(deficits):
            rows, costs = limits.cheapest[int(group)]
            reserved = costs[~np.isin(rows, picks.rows)][: deficits[group]]
            slack, released[group] = slack - reserved.sum(), reserved[0]
    return limits.most - limits.counts(picks.group), deficits, int(m - len(picks) - deficits.sum()), slack, released


@scalar_kernel
def _add_sites(graph: tuple[np.ndarray, ...], sites: np.ndarray, distance: np.ndarray) -> None:
    """Dijkstra's algorithm, which visits only the nodes that come nearer."""
    indptr, indices, lengths = graph
    heap = [(0, site) for site in sites]
    distance[sites] = 0
    while heap:
        length, node = heapq.heappop(heap)
        if length == distance[node]:
            for entry in range(indptr[node], indptr[node + 1]):
                other = np.int64(indices[entry])
                if length + lengths[entry] < distance[other]:
                    distance[other] = length + lengths[entry]
                    heapq.heappush(heap, (distance[other], other))


@scalar_kernel
def _lazy_greedy(
    graph: tuple[np.ndarray, ...],
    distance: np.ndarray,
    solved_distance: np.ndarray,
    scores: np.ndarray,
    last_score: float,
    count: int,
    power: float,
    cost: np.ndarray,
    group: np.ndarray,
    allowed: np.ndarray,
    needed: np.ndarray,
    spare: int,
    slack: float,
    released: np.ndarray,
) -> tuple[np.ndarray, float, bool]:
    first = len(distance) - len(scores)
    chosen, taken = np.empty(count, np.int64), 0
    heap = [(-scores[index], index) for index in range(len(scores))]
    heapq.heapify(heap)
    while heap and taken < count:
        bound, index = heapq.heappop(heap)
        score = scores[index] * (distance[first + index] / solved_distance[index]) ** power
        if score < -bound:
            heapq.heappush(heap, (-score, index))
            continue
        own = group[index]
        extra_cost = max(cost[index] - released[own], 0) if needed[own] > 0 else cost[index]
        # The first pick is known to be feasible, by an exact account.
        if taken and (allowed[own] == 0 or extra_cost > slack or (needed[own] == 0 and spare == 0)):
            continue
        if score * _LARGEST_DROP < last_score:
            return chosen[:taken], last_score, True
        spare -= needed[own] == 0
        allowed[own], needed[own], slack = allowed[own] - 1, max(needed[own] - 1, 0), slack - extra_cost
        chosen[taken], taken, last_score = index, taken + 1, score
        _add_sites(graph, np.full(1, first + index), distance)
    return chosen[:taken], last_score, False
