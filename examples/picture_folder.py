"""Cluster a folder of pictures by their DINOv2 embeddings.

pip install transformers pillow
python examples/picture_folder.py FOLDER -k 5
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from transformers import AutoModel

from torchdeem import DEEM

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("-k", type=int, default=2)
options = parser.parse_args()

kinds = {".jpg", ".jpeg", ".png", ".webp", ".bmp"}
paths = sorted(path for path in options.folder.rglob("*") if path.suffix.lower() in kinds)
if len(paths) < options.k:
    parser.error(f"{options.folder} holds {len(paths)} pictures, fewer than k = {options.k}")


def pixels(path: Path) -> torch.Tensor:
    """(3, 224, 224), normalised as for ImageNet."""
    with Image.open(path) as picture:
        square = ImageOps.fit(ImageOps.exif_transpose(picture).convert("RGB"), (224, 224))
    values = (np.asarray(square) / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
    return torch.tensor(values, dtype=torch.float32).permute(2, 0, 1)


device = "cuda" if torch.cuda.is_available() else "cpu"
network = AutoModel.from_pretrained("facebook/dinov2-small").to(device).eval()
loader = torch.utils.data.DataLoader(paths, 32, collate_fn=lambda b: torch.stack([*map(pixels, b)]))
with torch.inference_mode():
    embeddings = torch.cat([network(batch.to(device)).pooler_output for batch in loader])

model = DEEM(options.k, random_state=0).fit(embeddings)
print(model.summary())
for path, label in zip(paths, model.labels_.tolist(), strict=True):
    print(label, path.relative_to(options.folder))
