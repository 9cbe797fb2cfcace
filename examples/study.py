"""Write a simulated imaging study: scans, a brain mask and a participants table.

python examples/study.py study

Two in five scans are of controls. Each patient has lost tissue in one of two small regions, some
more than others. Age and the scanner's site move every scan by as much. The table's column `truth`
holds the region, which a real study lacks. With `--loss 0` there is nothing to find.
"""

import argparse
from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--scans", type=int, default=150)
parser.add_argument("--side", type=int, default=24, help="voxels from ear to ear")
parser.add_argument("--loss", type=float, default=20, help="at the centre of a region, on average")
options = parser.parse_args()

rng = np.random.default_rng(0)
shape = np.array([options.side, options.side * 5 // 4, options.side])
size = 160 / options.side  # of a voxel, in mm
affine = nibabel.affines.from_matvec(size * np.eye(3), -size * (shape - 1) / 2)
mm = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def blob(centre, radii):
    return np.exp(-(((mm - centre) / radii) ** 2).sum(-1) / 2)


def smooth_noise(width):
    noise = gaussian_filter(rng.normal(size=shape), width)
    return noise / noise.std()


depth = np.linalg.norm(mm / (72, 92, 68), axis=-1)
brain = depth < 1
ventricles = blob((-12, 0, 8), (7, 26, 9)) + blob((12, 0, 8), (7, 26, 9))
anatomy = 110 - 35 * depth**4 - 70 * ventricles
atrophy = {"none": 0, "temporal": blob((-30, -22, -22), 12), "frontal": blob((38, 40, 16), 12)}
sites = {name: 8 * smooth_noise(options.side / 8) for name in ("Bern", "Lyon", "Oslo")}


def write_group(name, table, numbers):
    (options.folder / name).mkdir(parents=True, exist_ok=True)
    rows = ["participant_id\tdiagnosis\tage\tsex\tsite\tmotion\ttruth"]
    for number in numbers:
        age, sex, site = rng.integers(45, 85), rng.choice(["F", "M"]), rng.choice(list(sites))
        truth, motion = rng.choice(list(atrophy), p=[0.4, 0.3, 0.3]), rng.gamma(4, 0.04)
        diagnosis = "control" if truth == "none" else "patient"
        scan = anatomy + sites[site] + (sex == "M") + 3 * smooth_noise(0.6)
        scan -= (age - 65) * (0.2 + 0.6 * ventricles)
        scan -= options.loss * rng.uniform(0.5, 1.5) * atrophy[truth]
        image = nibabel.Nifti1Image(np.where(brain, scan, np.nan).astype("f4"), affine)
        image.to_filename(options.folder / name / f"sub-{number:03}_T1w.nii.gz")
        rows.append(f"sub-{number:03}\t{diagnosis}\t{age}\t{sex}\t{site}\t{motion:.2f}\t{truth}")
    (options.folder / table).write_text("\n".join(rows) + "\n")


write_group("scans", "participants.tsv", range(1, options.scans + 1))
write_group("new", "new.tsv", range(options.scans + 1, options.scans + 11))
nibabel.Nifti1Image(brain.astype("u1"), affine).to_filename(options.folder / "brain.nii.gz")
print(f"Wrote {options.scans} scans, 10 new ones, their tables and a mask to {options.folder}")
