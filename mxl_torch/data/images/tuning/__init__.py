"""An encoder's last block: finding it, running it on its own, and its tuned weights."""
