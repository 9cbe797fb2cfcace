"""Many clustering problems at once, in fixed shapes and with nothing read on the host."""

from .layer import BatchedDEEM, Clustering

__all__ = ["BatchedDEEM", "Clustering"]
