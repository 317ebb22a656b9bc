"""What each process of test_processes.py runs under torchrun. It saves what it found."""

import os
import sys

import numpy as np
import torch
import torch.distributed as dist
from references import blobs, products, random_matrices, rings, two_kinds
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

from mxl_torch import MXL, Mahalanobis, evaluate, fit, param_groups, triplet_loss

FIXED = {"form": "linear", "holdout": "none", "steps": 12, "batch_size": 16}


def build(dtype):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 4, bias=False, dtype=dtype), Mahalanobis(4, dtype=dtype))


def train(model, dtype, ranks):
    """Train on the mean loss of these ranks' batches."""
    optimizer = MXL(param_groups(model, lr=0.01))
    for step in range(8):
        optimizer.zero_grad()
        for rank in ranks:
            batch = random_matrices((12, 6), dtype, seed=2 * step + rank)
            (triplet_loss(model(batch), torch.arange(12) % 3) / len(ranks)).backward()
        optimizer.step()
    return [
        p.detach().full_tensor() if hasattr(p, "full_tensor") else p.detach()
        for p in model.parameters()
    ]


def refusal(model):
    try:
        train(model, torch.float64, [0])
    except ValueError as error:
        return str(error)


def main():
    dist.init_process_group("gloo")
    rank, found = dist.get_rank(), {}
    for dtype in (torch.float64, torch.complex128):
        found[str(dtype)] = train(nn.parallel.DistributedDataParallel(build(dtype)), dtype, [rank])

    mesh = dist.init_device_mesh("cpu", (2,))
    model = build(torch.float64)
    fully_shard(model, mesh=mesh, ignored_params={model[1].matrix})
    model[1].matrix.register_hook(
        lambda grad: (dist.all_reduce(total := grad.clone()), total / 2)[1]
    )
    found["unsharded head"] = train(model, torch.float64, [rank])
    found["refusals"] = [
        refusal(fully_shard(build(torch.float64), mesh=mesh)),
        refusal(
            FullyShardedDataParallel(
                build(torch.float64), device_id=torch.device("cpu"), use_orig_params=True
            )
        ),
    ]

    found["fit"] = fit(*blobs(), **FIXED, progress=False, distributed=True).matrix
    best = fit(*rings(), form="best", steps=12, seed=rank, progress=False, distributed=True)
    found["best"] = best.form, best.transform(torch.tensor(rings()[0])), best.info
    hybrid = fit(*products(), form="hybrid", steps=6, progress=False, distributed=True)
    found["hybrid"] = hybrid.transform(torch.tensor(products(seed=1)[0])), hybrid.info
    x, pairs = np.concatenate(two_kinds(60, loud=3)), np.c_[:60, 60:120]
    search = fit(np.r_[x, x[:5]], similar=pairs, steps=6, progress=False, distributed=True)
    found["search"] = search.transform(torch.tensor(x)), search.info
    found["scores"] = evaluate(*blobs(), distributed=True)
    torch.save(found, f"{sys.argv[1]}/{rank}.pt")
    # FSDP's caches keep the group's threads alive, and those can abort an ordinary exit.
    dist.barrier()
    os._exit(0)


if __name__ == "__main__":
    main()
