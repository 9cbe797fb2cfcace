"""Train an encoder without labels, with gradients that pass through EM.

    python examples/train_encoder.py

Two distorted views of each digit are encoded and clustered by two rounds of EM, and the encoder
learns to put both in one cluster. The labels serve only to print the errors. The digits are those
of Alpaydin and Kaynak (1998), as scikit-learn ships them.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

from torchdeem import DEEM
from torchdeem.metrics import clustering_error
from torchdeem.nn import MomentMStep, PenalizedEStep

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

torch.manual_seed(options.seed)
digits = load_digits()
pictures = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
encoder = nn.Sequential(
    nn.Conv2d(1, 16, 3, padding=1),
    nn.GELU(),
    nn.MaxPool2d(2),
    nn.Flatten(),
    nn.Linear(256, 32),
    nn.BatchNorm1d(32, affine=False),  # The penalty is in the units of the features.
)
e_step, m_step = PenalizedEStep(penalty=0.05), MomentMStep(shrinkage=0.8)


def distorted(batch: Tensor) -> Tensor:
    warps = torch.eye(2, 3) + 0.1 * torch.randn(len(batch), 2, 3)
    grid = functional.affine_grid(warps, list(batch.shape), align_corners=False)
    return functional.grid_sample(batch, grid, align_corners=False) + 0.1 * torch.randn_like(batch)


def em(features: Tensor, responsibilities: Tensor) -> Tensor:
    for _ in range(2):
        mixture = m_step(features, responsibilities)
        responsibilities = e_step(features, mixture).exp()
    return responsibilities


def mutual_information(first: Tensor, second: Tensor) -> Tensor:
    """Highest when the views agree and the clusters are even, so that they cannot collapse."""
    joint = first.T @ second / len(first) + 1e-8
    return (joint * (joint / joint.sum(0) / joint.sum(1, keepdim=True)).log()).sum()


def cluster(name: str, X: Tensor) -> Tensor:
    labels = DEEM(10, random_state=options.seed).fit_predict(X.detach())
    print(f"{name}: error {clustering_error(digits.target, labels):.1%}")
    return labels


cluster("pixels", pictures)
start = functional.one_hot(cluster("untrained encoder", encoder(pictures)), 10).float()
optimiser = torch.optim.Adam(encoder.parameters(), 1e-2)
for _ in range(options.steps):
    rows = torch.randperm(len(pictures))[:256].repeat(2)
    first, second = em(encoder(distorted(pictures[rows])), start[rows]).chunk(2)
    optimiser.zero_grad()
    (-mutual_information(first, second)).backward()
    optimiser.step()
cluster("trained encoder", encoder(pictures))
