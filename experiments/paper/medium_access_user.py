"""One user of the medium, under torchrun. It senses the contention, and no other's action."""

import json
import sys

import torch
import torch.distributed as dist

from mxl_torch import MXL
from mxl_torch.games import quadratic_utility

if __name__ == "__main__":
    dist.init_process_group("gloo")
    start, utility = json.loads(sys.argv[1])[dist.get_rank()], quadratic_utility()
    access = torch.tensor(start, dtype=torch.float64).reshape(-1, 1, 1).requires_grad_()
    optimizer, path = MXL([access], maximize=True, **json.loads(sys.argv[3])), [start]
    for _ in range(int(sys.argv[2])):
        idle = 1 - access.detach()
        dist.all_reduce(idle, dist.ReduceOp.PRODUCT)  # the medium: how often nobody transmits
        contention = 1 - idle / (1 - access.detach())
        optimizer.zero_grad()
        (utility(access) - access * contention).sum().backward()
        optimizer.step()
        path.append(access.flatten().tolist())

    paths = [None] * dist.get_world_size()
    dist.all_gather_object(paths, path)
    if dist.get_rank() == 0:
        print(json.dumps(paths))
    dist.destroy_process_group()
