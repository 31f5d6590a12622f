"""Graph matrices that the baselines share."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh
from sklearn.neighbors import kneighbors_graph


def knn_weights(x: np.ndarray, k: int, sigma: float) -> sparse.csr_array:
    """W: a Gaussian kernel on the symmetric k-nearest-neighbor graph."""
    weights = sparse.csr_array(kneighbors_graph(x, k, mode="distance"))
    weights.data = np.exp(-(weights.data**2) / (2 * sigma**2))
    return weights.maximum(weights.T)


def differences(weights: sparse.csr_array) -> sparse.csr_array:
    """The (edges, n) operator that gives W_ij (f_i - f_j) for each edge."""
    edges = sparse.triu(weights, 1).tocoo()
    rows, columns = np.tile(np.arange(edges.nnz), 2), np.concatenate([edges.row, edges.col])
    return sparse.csr_array((np.concatenate([edges.data, -edges.data]), (rows, columns)), (edges.nnz, weights.shape[0]))


def smoothest(weights: sparse.csr_array, count: int, normalized: bool) -> tuple[np.ndarray, np.ndarray]:
    """The Laplacian's ``count`` smallest eigenvalues, and their (n, count) eigenvectors."""
    laplacian = sparse.csgraph.laplacian(weights, normed=normalized)
    values, vectors = eigsh(laplacian, count, which="SA", v0=np.random.default_rng(0).normal(size=weights.shape[0]))
    return values.clip(min=0), vectors
