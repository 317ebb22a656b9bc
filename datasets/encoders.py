"""The two pretrained encoders that several scripts use. Each is loaded by name, or from a folder.

pip install transformers
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

DINO = "facebook/dinov2-small"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def class_tokens(batches: Iterable[np.ndarray], name: str | Path) -> np.ndarray:
    """The named DINOv2 model's class token for each image in ``(n, h, w, 3)`` 8-bit batches."""
    import torch
    from transformers import AutoModel

    model = AutoModel.from_pretrained(name).eval()
    # ImageNet's statistics, which the model was trained with.
    mean, spread = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
    with torch.inference_mode():
        scaled = ((torch.tensor(batch) / 255 - mean) / spread for batch in batches)
        return torch.cat([model(b.permute(0, 3, 1, 2)).pooler_output for b in scaled]).numpy()


def mean_pooled(texts: list[str], name: str | Path) -> np.ndarray:
    """The mean over each text's tokens of the last layer of the named model."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModel.from_pretrained(name).eval()
    rows = np.empty((len(texts), model.config.hidden_size), np.float32)
    # Texts of like length need little padding.
    order = np.argsort([len(text) for text in texts], kind="stable")
    with torch.inference_mode():
        for batch in np.split(order, range(64, len(order), 64)):
            tokens = tokenizer(
                [texts[row] for row in batch], padding=True, truncation=True, return_tensors="pt"
            )
            mask = tokens["attention_mask"][..., None]
            rows[batch] = ((model(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1)).numpy()
    return rows
