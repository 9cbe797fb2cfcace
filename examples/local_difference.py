"""Plant a small dark spot in half of some real brain slices, and find it without labels.

    python examples/local_difference.py --out region.png

The slices are cut from the functional MRI scan that NiBabel ships (MIT licence), each a little off
in level and tilt, as roughly registered scans are. Each trial draws a new place and a new half. The
picture shows the first trial, and the errors of all.
"""

import argparse
from pathlib import Path

import nibabel
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt, map_coordinates
from sklearn.cluster import KMeans

from torchdeem import DEEM
from torchdeem.metrics import clustering_error

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=20)
parser.add_argument("--out", default="region.png")
options = parser.parse_args()

scan = nibabel.load(Path(nibabel.__file__).parent / "tests" / "data" / "example4d.nii.gz")
volume = scan.get_fdata(dtype=np.float32)[24:104, ::-1, :, 0].T
rows, columns = np.indices(volume.shape[1:])
planes = np.random.default_rng(0).normal((12, 0, 0), (1, 0.02, 0.02), (120, 3))
levels = [level + a * (rows - 48) + b * (columns - 40) for level, a, b in planes]
slices = np.stack([map_coordinates(volume, [each, rows, columns], order=1) for each in levels])
# A spot that reached the blank background would give itself away.
places = np.argwhere(distance_transform_edt(slices.min(0) > 0) > 9)


def plant(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slices with a spot three local standard deviations deep, which have it, and the spot."""
    rng = np.random.default_rng(seed)
    row, column = rng.choice(places)
    spot = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * 3**2))
    spot[spot < 0.02] = 0
    depth = 3 * np.average(slices.std(0), weights=spot)
    has_spot = rng.permutation(len(slices)) % 2
    return (slices - depth * np.multiply.outer(has_spot, spot)).astype(np.float32), has_spot, spot


models, errors = [], {"DEEM": [], "k-means": []}
for seed in range(options.trials):
    X, has_spot, _ = plant(seed)
    models.append(DEEM(2, random_state=seed).fit(X))
    kmeans = KMeans(2, n_init=10, random_state=seed).fit(X.reshape(len(X), -1))
    errors["DEEM"].append(100 * clustering_error(has_spot, models[-1].labels_))
    errors["k-means"].append(100 * clustering_error(has_spot, kmeans.labels_))
print(models[0].summary())
for name, found in errors.items():
    print(f"{name}: mean error {np.mean(found):.1f}%, from {min(found):.1f} to {max(found):.1f}")

X, has_spot, spot = plant(0)
figure = Figure(figsize=(10, 3.1), layout="constrained")
examples, region, scores = figure.subfigures(1, 3, width_ratios=(1.75, 1, 1))
grey = {"cmap": "gray", "vmin": 0, "vmax": np.quantile(slices, 0.999)}

examples.suptitle(f"{len(X)} brain slices, half with a planted spot")
for group, axes in enumerate(examples.subplots(2, 4)):
    members = sorted(np.flatnonzero(has_spot == group), key=lambda i: planes[i, 0])
    for ax, member in zip(axes, members[7::15], strict=True):
        ax.imshow(X[member], **grey)
        ax.set(xticks=[], yticks=[])
        if group:
            ax.contour(spot, [0.05], colors="cyan", linewidths=0.5)
    axes[0].set_ylabel("with" if group else "without")

region.suptitle("The region that DEEM finds")
ax = region.subplots()
weights = (models[0].coef_[1] - models[0].coef_[0]).abs().numpy()
weights /= weights.max()
ax.imshow(X.mean(0), **grey)
ax.imshow(weights, cmap="autumn", alpha=weights**0.5)
ax.contour(spot, [0.05], colors="cyan", linewidths=1)
ax.set(xticks=[], yticks=[], xlabel="its weights; the true spot is ringed")

scores.suptitle(f"Error at {options.trials} random places")
ax = scores.subplots()
for place, found in enumerate(errors.values()):
    ax.bar(place, np.mean(found), alpha=0.35)
    ax.plot(place + np.linspace(-0.3, 0.3, len(found)), found, ".", clip_on=False)
ax.set_xticks([0, 1], [f"{name}\n{np.mean(found):.1f}%" for name, found in errors.items()])
ax.set(ylim=(0, 50), ylabel="wrong labels (%)")
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(options.out, dpi=90)
