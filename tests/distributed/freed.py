"""Run a command, and fail if its process group outlives it."""

import gc
import weakref

import torch.distributed as dist

from mxl_torch.cli import main

if __name__ == "__main__":
    groups, start = [], dist.init_process_group
    dist.init_process_group = lambda *a: (start(*a), groups.append(weakref.ref(dist.group.WORLD)))
    main(standalone_mode=False)
    gc.collect()
    assert [group() for group in groups] == [None]
