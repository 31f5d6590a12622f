"""Bisecting k-means."""

import numpy as np
import pytest

from lightning_lvo.common.clusters import clusters_of


def test_a_small_distinct_cluster_is_set_apart():
    vectors = np.random.default_rng(0).normal(size=(300, 8))
    vectors[:12] += 8
    clusters = clusters_of(vectors, 4)
    assert sorted(np.concatenate(clusters)) == list(range(300))
    assert list(range(12)) in [cluster.tolist() for cluster in clusters]


@pytest.mark.parametrize("vectors", [np.ones((1, 3)), np.ones((9, 3)), np.eye(2)])
def test_too_few_distinct_vectors_still_give_as_many_clusters_and_no_empty_one(vectors):
    clusters = clusters_of(vectors, 5)
    assert len(clusters) == 5 and all(map(len, clusters))
