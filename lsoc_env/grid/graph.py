"""Graph questions about buses and branches."""

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array


def adjacency(n_nodes: int, start: Array, end: Array) -> sparse.csr_array:
    ends = start.astype(np.int32), end.astype(np.int32)  # SciPy 1.13's csgraph takes no others
    return sparse.csr_array((np.ones(len(start)), ends), shape=(n_nodes, n_nodes))


def components(n_nodes: int, start: Array, end: Array) -> Array:
    """A label for each node, equal among connected nodes."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(adjacency(n_nodes, start, end), directed=False)[1])


def walk(n_nodes: int, start: Array, end: Array, roots: Array) -> tuple[Array, Array]:
    """Breadth first from all roots: the nodes in order, and each one's predecessor or -1."""
    from scipy.sparse.csgraph import breadth_first_order

    hub = np.full(len(roots), n_nodes)
    graph = adjacency(n_nodes + 1, np.r_[start, hub], np.r_[end, roots])
    order, previous = breadth_first_order(graph, n_nodes, directed=False)
    previous = np.where((previous < 0) | (previous == n_nodes), -1, previous)
    return order[1:].astype(np.int64), previous[:-1].astype(np.int64)


def layout(n_nodes: int, start: Array, end: Array) -> Array:
    """Coordinates (nodes, 2) from hop counts, by Brandes and Pich's pivot MDS."""
    from scipy.sparse.csgraph import shortest_path

    pivots = np.unique(np.linspace(0, n_nodes - 1, 50).astype(int))
    hops = shortest_path(
        adjacency(n_nodes, start, end), directed=False, unweighted=True, indices=pivots
    )
    squares = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1).T ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    axes, spread, _ = np.linalg.svd(centred, full_matrices=False)
    # Symmetry leaves an axis's sign or direction to rounding. So each points to the first node
    # that stands off the centre, within the space of all axes of that spread.
    xy = np.zeros((n_nodes, 2))
    for at in np.flatnonzero(spread[:2] > 1e-9 * spread[0]):
        tied = axes[:, np.isclose(spread, spread[at])]
        tied = tied - xy @ (xy.T @ tied)
        axis = tied @ tied[np.argmax(np.linalg.norm(tied, axis=1) > 1e-9)]
        xy[:, at] = axis / np.linalg.norm(axis)
    return np.asarray(xy * np.sqrt(spread[:2])).round(9) + 0.0  # no negative zero
