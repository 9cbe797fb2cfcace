"""Cluster noisy volumes, half of which hold a small lesion, and draw the voxels that decide.

python examples/volumes.py --out voxels.png
"""

import argparse

import torch
from matplotlib.figure import Figure

from torchdeem import DEEM
from torchdeem.metrics import clustering_error

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=24)
parser.add_argument("--out", default="voxels.png")
options = parser.parse_args()

torch.manual_seed(0)
side = options.side
noise = torch.randn(160, side, side, side)
for axis in (1, 2, 3):  # Neighbouring voxels are correlated, as in a scan.
    noise = (noise + 0.3 * noise.roll(1, axis)) / 1.09**0.5
ill = torch.arange(160) % 2
lesion = torch.zeros(side, side, side)
lesion[2:5, side // 2 : side // 2 + 3, -5:-3] = 2
volumes = noise + ill.view(-1, 1, 1, 1) * lesion

model = DEEM(2, random_state=0).fit(volumes)
print(model.summary())
print(f"error {clustering_error(ill, model.labels_):.1%}")
print(f"{int(model.support_[lesion > 0].sum())} of the lesion's 18 voxels are selected")

figure = Figure(figsize=(5, 5))
ax = figure.add_subplot(projection="3d", title="Voxels that decide")
ax.voxels(model.support_.numpy(), edgecolor="k")
figure.savefig(options.out)
