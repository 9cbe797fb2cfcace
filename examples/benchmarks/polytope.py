"""The peers of subtypes.py. Each gives the patients' labels."""

import numpy as np
from common import flat, kmeans
from sklearn.cluster import SpectralClustering
from sklearn.svm import SVC

STARTS, MOST_ROUNDS = 10, 20
SLACK = 0.25  # The SVMs' C.


def z_scores(X: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Against the controls. A floor keeps a nearly constant entry from outweighing all others."""
    X = flat(X)
    mean, sd = X[controls].mean(0), X[controls].std(0)
    return (X - mean) / np.maximum(sd, 0.1 * np.median(sd[sd > 0]))


def z_score_kmeans(X: np.ndarray, controls: np.ndarray, k: int, seed: int) -> np.ndarray:
    return kmeans(z_scores(X, controls)[~controls], k, seed)


def polytope(X: np.ndarray, controls: np.ndarray, k: int, seed: int) -> np.ndarray:
    """In the style of HYDRA: K linear SVMs enclose the controls, and a patient joins the face that
    they lie farthest beyond. The answer is the consensus of several starts.
    """
    Z, rng = z_scores(X, controls), np.random.default_rng(seed)
    gram = (Z @ Z.T).astype(float)
    together = np.zeros(2 * [(~controls).sum()])
    for _ in range(STARTS):
        labels = _faces(gram, controls, k, rng)
        together += labels[:, None] == labels
    return SpectralClustering(k, affinity="precomputed", random_state=seed).fit_predict(together)


def _faces(gram: np.ndarray, controls: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Starts from K directions, each from a random control to a random patient."""
    patients, healthy = np.flatnonzero(~controls), np.flatnonzero(controls)
    ends, origins = (rng.choice(rows, k, replace=False) for rows in (patients, healthy))
    along = gram[patients][:, ends] - gram[patients][:, origins]
    labels = ((along - along.mean(0)) / along.std(0)).argmax(1)
    for _ in range(MOST_ROUNDS):
        beyond = np.full((k, len(patients)), -np.inf)
        for face in np.unique(labels):
            rows = np.concatenate([healthy, patients[labels == face]])
            svm = SVC(C=SLACK, kernel="precomputed", class_weight="balanced")
            svm.fit(gram[np.ix_(rows, rows)], ~controls[rows])
            beyond[face] = svm.decision_function(gram[np.ix_(patients, rows)])
        before, labels = labels, beyond.argmax(0)
        if (labels == before).all():
            break
    return labels
