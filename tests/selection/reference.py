"""Slow and obvious versions of the selection's mathematics, straight from the definitions."""

import numpy as np
import pyarrow as pa

from dgs.io.values import NodeValues
from dgs.models.spectral.build import build_model
from dgs.models.spectral.model import SpectralSettings
from dgs.parallel.threads import ThreadGroup
from tests.simulated import blocks_of


def random_basis(nodes, k, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(nodes, k)))[0]


def laplacian_pairs(adjacency, k):
    dense = adjacency.toarray()
    eigenvalues, vectors = np.linalg.eigh(np.diag(dense.sum(axis=1)) - dense)
    return eigenvalues[:k], vectors[:, :k]


def per_node(values):
    return NodeValues(pa.array(range(len(values))), np.asarray(values))


def prepared(u, *, eigenvalues=None, m=None, workers=None, count=3, adjacency=None, **settings):
    blocks = blocks_of(workers or ThreadGroup(1), u, count, adjacency)
    return blocks, build_model(blocks, eigenvalues, SpectralSettings(**settings), m)


def error_of(picks, u, prior, noise, importance=1.0):
    """The weighted trace of the nodes' covariance, given noisy readings at `picks`."""
    picks, covariance = list(picks), u @ prior @ u.T
    readings = covariance[np.ix_(picks, picks)] + np.diag(np.broadcast_to(noise, len(u))[picks])
    left = covariance - covariance[:, picks] @ np.linalg.solve(readings, covariance[picks])
    return float((np.diag(left) * importance).sum())


def naive_greedy(m, u, *model):
    picks = []
    for _ in range(m):
        picks.append(min((j for j in range(len(u)) if j not in picks), key=lambda j: error_of([*picks, j], u, *model)))
    return picks
