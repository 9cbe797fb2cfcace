"""Train an encoder without labels: cluster its outputs each epoch, and learn the clusters.

python examples/pseudo_labels.py
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchdeem import DEEM
from torchdeem.metrics import clustering_error

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=8)
options = parser.parse_args()

torch.manual_seed(0)
digits = load_digits()
pictures = torch.tensor(digits.data, dtype=torch.float32) / 16
encoder = nn.Sequential(nn.Linear(64, 256), nn.GELU(), nn.Linear(256, 64))
head = nn.Linear(64, 10)
optimiser = torch.optim.Adam([*encoder.parameters(), *head.parameters()], 1e-3)
# A warm start keeps the cluster numbers, so the head need not be relearnt after each refit.
clusters = DEEM(10, warm_start=True, random_state=0)

for epoch in range(options.epochs):
    targets = clusters.fit_predict(encoder(pictures))
    print(f"epoch {epoch}: error {clustering_error(digits.target, targets):.1%}")
    for rows in torch.randperm(len(pictures)).split(64):
        noisy = pictures[rows] + 0.2 * torch.randn(len(rows), 64)
        loss = nn.functional.cross_entropy(head(encoder(noisy)), targets[rows])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
