def peak_bytes(nodes: int, edges: int, k: int, operator: str) -> int:
    return 20 * nodes * k + 100 * edges
