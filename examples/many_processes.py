"""Fit one model to shards that never leave their processes, but for a small sample.

torchrun --nproc-per-node=2 examples/many_processes.py
"""

import argparse
import os

import torch
import torch.distributed as dist

from torchdeem import DEEM
from torchdeem.metrics import clustering_error

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=50_000, help="on each rank")
options = parser.parse_args()

device = torch.device("cpu")
if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

torch.manual_seed(0)
means = torch.randn(5, 64)  # The same on every rank.
torch.manual_seed(1 + dist.get_rank())
truth = torch.randint(5, (options.rows,))
shard = means[truth] + torch.randn(options.rows, 64)

model = DEEM(5, device=device, random_state=0).fit(shard, group=dist.group.WORLD)
print(f"rank {dist.get_rank()}: error {clustering_error(truth, model.labels_):.1%}")
dist.destroy_process_group()
