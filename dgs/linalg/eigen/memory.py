"""The memory that computing a basis takes. It imports no solver, so that a job can be refused at once."""

from dgs.linalg.alignment import LANES

_PANELS_ABOVE = 250_000_000  # entries of X


def block_size(k: int) -> int:
    """Columns to iterate on: the guard vectors beyond k keep the last wanted ones clear of the rest of the spectrum."""
    return -(-max(k + -(-k // 4), k + 6) // LANES) * LANES


def panel_width(nodes: int, columns: int) -> int:
    """Columns that go through multigrid together. On a very large problem, fewer at a time save much of its memory."""
    if nodes * columns <= _PANELS_ABOVE:
        return columns
    return max(width for width in range(LANES, max(columns // 4, LANES) + 1, LANES) if columns % width == 0)


def is_dense(nodes: int, k: int) -> bool:
    """Whether the graph is so small, or k so large a fraction of it, that LAPACK on the whole matrix is quickest."""
    return nodes <= 1000 or nodes <= 4 * k or nodes <= min(16 * k, 8000)


def peak_bytes(nodes: int, edges: int, k: int, operator: str) -> int:
    """Of all processes together, fitted to measured runs. Elimination is taken to succeed where degrees are low."""
    if is_dense(nodes, k):
        return 32 * nodes * nodes
    vectors = nodes * block_size(k)
    if operator == "adjacency":
        return 21 * vectors + 80 * nodes + 80 * edges
    degree = 2 * edges / nodes
    reduced = 1.0 if degree > 4.2 else 0.65 if degree > 3.3 else 0.27
    panels = block_size(k) // panel_width(nodes, block_size(k))
    per_entry = 8 * (reduced < 1) + 33 * reduced
    if panels > 1:  # the filter, which has no panels, may run where elimination fails
        per_entry = 8 + (8 + 30 / panels) * reduced if reduced < 1 else max(16 + 30 / panels, 24)
    return int(vectors * per_entry) + 80 * nodes + 130 * edges
