"""Train an encoder without labels, so that DEEM finds the ten digits in its features.

    pip install mlxtend
    python examples/train_encoder.py [--clustering-weight 0]

The encoder sees two random warps of each picture. A contrastive loss (SimCLR's) draws the two
together. A clustering head, `OnlineDEEM`, assigns the unwarped pictures to clusters. A clustering
loss then asks that a mixture fitted to one warp predicts those clusters from the other; its
gradient passes through the M-step and the E-step of `torchdeem.nn`. One full fit at the end gives
the answer. The labels serve only to print the errors.

The pictures are the 5,000 of MNIST (LeCun, Cortes and Burges) that mlxtend ships.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchdeem import DEEM
from torchdeem.metrics import clustering_error
from torchdeem.nn import MomentMStep, OnlineDEEM, PenalizedEStep

K, FEATURES, BATCH, TEMPERATURE = 10, 64, 250, 0.2
e_step, m_step = PenalizedEStep(penalty=0.05), MomentMStep(shrinkage=0.8)


def make_encoder() -> nn.Module:
    layers = []
    for before, after in (1, 16), (16, 32), (32, 64):
        layers += [nn.Conv2d(before, after, 3, 2, 1), nn.BatchNorm2d(after), nn.ReLU()]
    # The last layer fixes the scale of the features, in whose units the penalty is.
    last = nn.BatchNorm1d(FEATURES, affine=False)
    convolutions = nn.Sequential(*layers).to(memory_format=torch.channels_last)
    return nn.Sequential(convolutions, nn.Flatten(), nn.LazyLinear(FEATURES), last)


def warped(pictures: Tensor) -> Tensor:
    warps = torch.eye(2, 3) + 0.15 * torch.randn(len(pictures), 2, 3)
    grid = functional.affine_grid(warps, list(pictures.shape), align_corners=False)
    return functional.grid_sample(pictures, grid, align_corners=False)


def contrastive_loss(first: Tensor, second: Tensor) -> Tensor:
    similarity = functional.normalize(first) @ functional.normalize(second).T
    return functional.cross_entropy(similarity / TEMPERATURE, torch.arange(len(first)))


def clustering_loss(first: Tensor, second: Tensor, responsibilities: Tensor) -> Tensor:
    mixture = m_step(first, responsibilities)
    return -(responsibilities * e_step(second, mixture)).sum(1).mean()


def train(pictures: Tensor, digits: Tensor, epochs: int, weight: float) -> None:
    """Train on `pictures` (n, 1, height, width), and print the errors before and after."""
    encoder = make_encoder()
    projection = nn.Sequential(nn.ReLU(), nn.Linear(FEATURES, FEATURES))
    head = OnlineDEEM(K, FEATURES, decay=0.9, balanced=True)
    optimiser = torch.optim.Adam([*encoder.parameters(), *projection.parameters()], 3e-3)
    model = DEEM(K, random_state=0)
    print(f"pixels: error {clustering_error(digits, model.fit_predict(pictures[:, 0])):.1%}")

    for epoch in range(epochs):
        for rows in torch.randperm(len(pictures)).split(BATCH):
            with torch.no_grad():
                responsibilities = head(encoder(pictures[rows])).exp()
            first, second = encoder(warped(pictures[rows.repeat(2)])).chunk(2)
            loss = contrastive_loss(projection(first), projection(second))
            if weight and epoch:  # The first epoch's clusters are those of noise.
                loss = loss + weight * clustering_loss(first, second, responsibilities)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        print(f"epoch {epoch + 1}: loss {loss.item():.2f}")

    with torch.no_grad():
        labels = head.eval()(encoder(pictures)).argmax(1)
        features = encoder.eval()(pictures)
    print(f"the head: error {clustering_error(digits, labels):.1%}")
    print(f"a full fit: error {clustering_error(digits, model.fit_predict(features)):.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--clustering-weight", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    try:
        from mlxtend.data import mnist_data
    except ImportError:
        parser.error("The digits come with mlxtend. Install it with: pip install mlxtend")

    pixels, digits = mnist_data()
    pictures = torch.tensor(pixels, dtype=torch.float32).view(-1, 1, 28, 28) / 255
    torch.manual_seed(options.seed)
    train(pictures, torch.tensor(digits), options.epochs, options.clustering_weight)


if __name__ == "__main__":
    main()
