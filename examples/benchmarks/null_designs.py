"""A grid of studies without clusters, and how often each test rejects: a table of significance.py.

Each design changes one or two things about a plain study: the law, the shape, the size, the
covariates and how they go with the diagnosis, the sessions, or the share of controls.
"""

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from common import header, percent, row, seeds
from recordings import generator
from scipy.linalg import toeplitz

from torchdeem import DEEM
from torchdeem.metrics import significance

LEVEL = 0.05


@dataclass(frozen=True)
class Design:
    law: str = "normal"  # of the noise, and of the depth of one pattern that all subjects share
    strength: float = 0.25  # of that pattern
    shape: tuple[int, ...] = (12, 12)
    symmetric: bool = False
    n: int = 150  # subjects
    k: int = 2
    age: str = ""  # its effect: "straight" or "curved"
    sites: int = 1  # Each has its own mean and its own level of noise.
    confounding: float = 0.0  # how far patients are older, in deviations, and at later sites
    sessions: tuple[int, int] = (1, 1)  # of a control, and of anyone else
    controls: float = 0.0  # their share
    disease: str = ""  # patients lose signal in "one region", or independently in "two regions"
    overlap: float = 0.0  # how far two clusters differ in four entries, in correlated noise


CONTROLLED = Design(controls=0.5)
DESIGNS = {
    "normal": Design(),
    "uniform continuum": Design("uniform", strength=0.5),
    "skewed": Design("skewed"),
    "heavy tails": Design("heavy"),
    "counts": Design("counts", strength=0),
    "short vectors, uniform": Design("uniform", strength=1, shape=(3,)),
    "long vectors": Design(shape=(2000,), n=60),
    "three modes": Design(shape=(8, 8, 4)),
    "30 subjects": Design(n=30),
    "40 subjects, a strong uniform continuum": Design("uniform", strength=3, shape=(6, 6), n=40),
    "1,000 subjects, uniform": Design("uniform", strength=0.5, n=1000),
    "cut in four": Design(k=4, n=300),
    "curved age": Design(age="curved"),
    "four sites": Design(sites=4),
    "three sessions": Design(n=50, sessions=(3, 3)),
    "healthy patients": CONTROLLED,
    "healthy, skewed, few controls": replace(CONTROLLED, law="skewed", controls=0.15),
    "healthy, heavy tails, few patients": replace(CONTROLLED, law="heavy", controls=0.8),
    "healthy, older": replace(CONTROLLED, age="straight", confounding=1.5),
    "healthy, older, curved age": replace(CONTROLLED, age="curved", confounding=1),
    "healthy, at other sites": replace(CONTROLLED, shape=(30, 30), sites=4, confounding=1),
    "healthy, two sessions, curved age": replace(CONTROLLED, age="curved", sessions=(2, 2), n=80),
    "healthy, patients scanned thrice": replace(CONTROLLED, sessions=(1, 3), n=80),
    "one subtype": replace(CONTROLLED, disease="one region"),
    "one subtype, older": replace(CONTROLLED, disease="one region", age="curved", confounding=1.5),
    "one subtype, connectomes": replace(CONTROLLED, disease="one region", symmetric=True),
    "one cloud in two regions": replace(CONTROLLED, disease="two regions"),
    "overlapping clusters": Design(strength=0, shape=(8, 8), n=600, overlap=1.2),
}


def values(law: str, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Independent draws with a single mode and unit variance."""
    if law == "uniform":
        return rng.uniform(-(3**0.5), 3**0.5, size)
    if law == "skewed":
        return rng.gamma(2, size=size) / 2**0.5
    if law == "heavy":
        return rng.standard_t(4, size) / 2**0.5
    if law == "counts":
        return rng.poisson(1, size).astype(float)
    return rng.normal(size=size)


def draw(design: Design, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    """Return the samples, the arguments of the test, and the entries at which groups differ."""
    n, shape, outer = design.n, design.shape, np.multiply.outer
    ill = np.arange(n) >= design.controls * n
    age = rng.normal(size=n) + design.confounding * ill
    drift = rng.normal(size=n) + design.confounding * ill
    site = drift.argsort().argsort() * design.sites // n
    noise = 1 + site / design.sites
    X = np.einsum("n,n...->n...", noise, values(design.law, (n, *shape), rng))
    X += design.strength * outer(values(design.law, (n,), rng), rng.normal(size=shape))

    covariates = {}
    if design.age:
        effect = 0.3 * age if design.age == "straight" else 0.3 * age**2
        X += outer(effect, rng.uniform(0.5, 1.5, shape))
        covariates["age"] = age
    if design.sites > 1:
        X += rng.normal(size=(design.sites, *shape))[site]
        covariates["site"] = site.astype(str)

    truth = np.zeros(shape, bool)
    if design.overlap:
        root = np.linalg.cholesky(toeplitz(0.5 ** np.arange(shape[0])))
        truth[3:5, 3:5] = True
        X = root @ X @ root.T + outer(design.overlap * (np.arange(n) % 2), truth)
    for first in {"": (), "one region": (1,), "two regions": (1, 7)}[design.disease]:
        region = np.zeros(shape, bool)
        region[first : first + 4, 6:10] = True
        X -= outer(ill * rng.normal(2, 0.7, n), region)
        truth |= region

    subjects = np.repeat(np.arange(n), np.array(design.sessions)[ill.astype(int)])
    X = X[subjects]
    if len(subjects) > n:
        X += rng.normal(size=X.shape)
    if design.symmetric:
        X, truth = X + X.swapaxes(1, 2), truth | truth.T
    study = {
        "subjects": subjects,
        "covariates": {name: column[subjects] for name, column in covariates.items()} or None,
        "reference": ~ill[subjects] if design.controls else None,
    }
    return X.astype(np.float32), study, truth


def null_grid(options: argparse.Namespace) -> None:
    """A cell is empty where the design does not meet that test's hypothesis."""
    columns = "`p_value`", "`p_normal`", "`p_reference`", "false share of `differs`", "true entries"
    header(f"No clusters: p < {LEVEL} in {options.draws} draws (%)", "design", *columns)
    for name, design in DESIGNS.items():
        if options.designs and name not in options.designs:
            continue
        tests, false, found = [], [], []
        for seed in seeds(options.draws):
            X, study, truth = draw(design, generator(seed, name))
            model = DEEM(design.k, random_state=seed)
            model.fit(X, covariates=study["covariates"], reference=study["reference"])
            tests.append(test := significance(model, X, random_state=seed, **study))
            false.append((test.differs & ~truth).sum() / max(1, test.differs.sum()))
            found.extend(test.differs[truth])
        normal = design.law == "normal" and design.sites == 1 and not design.overlap
        healthy = design.controls and not design.disease
        row(
            [
                name,
                percent(each.p_value < LEVEL for each in tests if not design.overlap),
                percent(each.p_normal < LEVEL for each in tests if normal),
                percent(each.p_reference < LEVEL for each in tests if healthy),
                f"{100 * np.mean(false):.0f}",
                percent(found),
            ]
        )
