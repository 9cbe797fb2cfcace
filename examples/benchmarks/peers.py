"""The usual ways to cluster embeddings, with their results kept in a folder."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import kmeans
from sklearn.cluster import HDBSCAN
from sklearn.neighbors import kneighbors_graph

NEIGHBOURS = 15  # The default of UMAP, BERTopic and Scanpy.


class Peers:
    """Each peer's labels for one set and one seed. Only what is not in `cache` is computed."""

    def __init__(self, X: np.ndarray, k: int, seed: int, cache: Path | None) -> None:
        self.X, self.k, self.seed, self.cache = X, k, seed, cache

    def kmeans(self) -> np.ndarray:
        return self._kept("kmeans", lambda: kmeans(self.X, self.k, self.seed))

    def umap_kmeans(self) -> np.ndarray:
        return self._kept("umap-kmeans", lambda: kmeans(self._umap, self.k, self.seed))

    def umap_hdbscan(self) -> np.ndarray:
        """With BERTopic's smallest cluster. Outliers have the label -1."""
        model = HDBSCAN(min_cluster_size=10, copy=True)
        return self._kept("umap-hdbscan", lambda: model.fit_predict(self._umap))

    def leiden(self) -> np.ndarray:
        return self._kept("leiden", lambda: self._leiden(1.0))

    def tuned_leiden(self) -> np.ndarray:
        """At the resolution whose number of communities is nearest to K, found by bisection."""

        def search() -> np.ndarray:
            low, high, tried = 1e-3, 1e3, []
            for _ in range(14):
                middle = (low * high) ** 0.5
                tried.append(self._leiden(middle))
                count = tried[-1].max() + 1
                if count == self.k:
                    break
                low, high = (middle, high) if count < self.k else (low, middle)
            return min(tried, key=lambda labels: abs(labels.max() + 1 - self.k))

        return self._kept("tuned-leiden", search)

    @cached_property
    def _umap(self) -> np.ndarray:
        """Five coordinates, with BERTopic's settings."""

        def embed() -> np.ndarray:
            from umap import UMAP

            model = UMAP(NEIGHBOURS, 5, metric="cosine", min_dist=0.0, random_state=self.seed)
            return model.fit_transform(self.X)

        return self._kept("umap", embed)

    @cached_property
    def _graph(self) -> Any:
        import igraph

        edges = np.transpose(kneighbors_graph(self.X, NEIGHBOURS, metric="cosine").nonzero())
        return igraph.Graph(len(self.X), edges.tolist()).simplify()

    def _leiden(self, resolution: float) -> np.ndarray:
        from leidenalg import RBConfigurationVertexPartition, find_partition

        settings = {"resolution_parameter": resolution, "seed": self.seed}
        partition = find_partition(self._graph, RBConfigurationVertexPartition, **settings)
        return np.array(partition.membership)

    def _kept(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if self.cache is None:
            return compute()
        digest = hashlib.sha256(self.X.tobytes()).hexdigest()[:16]
        path = self.cache / f"{digest}-{self.k}-{self.seed}-{name}.npy"
        if not path.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(".partial.npy")
            np.save(partial, compute())
            partial.replace(path)
        return np.load(path)


def faiss_kmeans(X: np.ndarray, k: int) -> np.ndarray:
    """`faiss.Kmeans` at its defaults and on torch's threads, then the assignment of every row."""
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    model = faiss.Kmeans(X.shape[1], k)
    model.train(X)
    return model.assign(X)[1]
