import itertools

import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse.csgraph import shortest_path

from dgs.core.errors import InputError
from dgs.graph import gallery
from dgs.parallel.blocks import Blocks
from dgs.parallel.threads import ThreadGroup
from dgs.selection.constraints import resolve
from dgs.selection.nodes import selection_of
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.selection.spacing import Spacing
from tests.simulated import SimulatedGroup, blocks_of


def without_basis(graph, workers=None):
    return blocks_of(workers or ThreadGroup(1), np.empty((graph.shape[0], 0)), adjacency=graph)


def random_graph(nodes, edges, seed):
    ends = np.random.default_rng(seed).integers(nodes, size=(2, edges))
    return gallery.from_edges(nodes, *ends[:, ends[0] != ends[1]])


def eligible_mask(block):
    return selection_of(block).eligible


@pytest.mark.parametrize("seed", range(24))
def test_one_search_from_all_required_nodes_agrees_with_shortest_paths(seed):
    graph, spacing = random_graph(60, 55, seed), 2 + seed % 5
    required = np.random.default_rng(seed).permutation(60)[:4]
    hops = shortest_path(graph, unweighted=True, indices=required)
    blocks = without_basis(graph, SimulatedGroup(1 + seed % 4))
    arguments = blocks, SelectionSettings(4), Constraints(pa.array(required), spacing=spacing)
    between = hops[:, required] + np.diag([np.inf] * 4)
    if between.min() < spacing:
        close = "|".join(f"names {required[a]} and {required[b]}," for a, b in np.argwhere(between < spacing))
        with pytest.raises(InputError, match=close):
            resolve(*arguments)
    else:
        feasible, expected = resolve(*arguments), hops.min(axis=0) >= spacing
        assert np.concatenate(blocks.map(eligible_mask)).tolist() == expected.tolist()
        assert feasible.eligible == expected.sum()


@pytest.mark.parametrize("seed", range(6))
def test_balls_and_conflicts_agree_with_shortest_paths(seed):
    graph, hops = random_graph(300, 330, seed), 2 + seed
    rows = np.sort(np.random.default_rng(seed).permutation(300)[:150])
    expected = shortest_path(graph, unweighted=True)[np.ix_(rows, rows)] < hops
    spacing = Spacing(without_basis(graph, SimulatedGroup(1 + seed % 4)), hops)
    assert spacing.conflicts(rows).tolist() == expected.tolist()
    assert [spacing.near_among(row, rows).tolist() for row in rows[:9]] == expected[:9].tolist()


def test_a_ball_around_a_hub_is_searched_once(monkeypatch):
    star = gallery.from_edges(10_000, np.zeros(9_999, dtype=int), np.arange(1, 10_000))
    spacing, calls, real = Spacing(without_basis(star), 3), [], Blocks.map
    monkeypatch.setattr(Blocks, "map", lambda *arguments: calls.append(1) or real(*arguments))
    assert [len(spacing.near(7)) for _ in range(5)] == [10_000] * 5 and len(calls) == 2


def test_many_required_nodes_take_no_more_calls_than_a_few(monkeypatch):
    blocks, calls, real = without_basis(gallery.path(300_000)), [], Blocks.map
    monkeypatch.setattr(Blocks, "map", lambda *arguments: calls.append(1) or real(*arguments))
    required = pa.array(np.arange(0, 300_000, 3))
    assert resolve(blocks, SelectionSettings(100_000), Constraints(required, spacing=3)).eligible == 0
    assert len(calls) < 10


def test_a_star_is_refused_before_any_model():
    star = gallery.from_edges(10_000, np.zeros(9_999, dtype=int), np.arange(1, 10_000))
    with pytest.raises(InputError, match="`spacing` 3 conflicts with `m` 2: there is room for at most 1 node"):
        resolve(without_basis(star), SelectionSettings(2), Constraints(spacing=3))


@pytest.mark.parametrize("seed", range(12))
def test_the_clique_cover_never_refuses_what_fits(seed):
    graph, spacing = random_graph(11, 13, seed), 3 + seed % 3
    apart = shortest_path(graph, unweighted=True) >= spacing
    sets = (picks for size in range(1, 12) for picks in itertools.combinations(range(11), size))
    most = max(len(picks) for picks in sets if all(apart[pair] for pair in itertools.combinations(picks, 2)))
    blocks = without_basis(graph, SimulatedGroup(2))
    feasible = resolve(blocks, SelectionSettings(most), Constraints(spacing=spacing))
    assert most <= feasible.spacing.room_for(11, 11) < 11
