"""Slow, obvious implementations that the package is tested against."""

import numpy as np
import scipy.linalg
import torch


def random_matrices(shape, dtype=torch.float64, seed=0):
    """Gaussian entries: neither Hermitian nor, for a complex dtype, real."""
    wide = torch.complex128 if dtype.is_complex else torch.float64
    return torch.randn(shape, dtype=wide, generator=torch.Generator().manual_seed(seed)).to(dtype)


def widen(tensor):
    return tensor.detach().to(torch.complex128 if tensor.is_complex() else torch.float64)


def mirror_by_expm(score, max_trace=1.0, block_dims=0):
    """The paper's formula, applied to each bound's explicit block-diagonal matrix."""
    score = widen(score).numpy()
    n = score.shape[-1]
    result = np.empty_like(score)
    for bound in np.ndindex(score.shape[: score.ndim - 2 - block_dims]):
        blocks = score[bound].reshape(-1, n, n)
        whole = scipy.linalg.block_diag(*blocks)
        exponential = scipy.linalg.expm((whole + whole.conj().T) / 2)
        whole = max_trace * exponential / (1 + np.trace(exponential).real)
        blocks = [whole[i : i + n, i : i + n] for i in range(0, len(whole), n)]
        result[bound] = np.reshape(blocks, score[bound].shape)
    return torch.from_numpy(result)


def assert_feasible(matrix, max_trace=1.0, block_dims=0):
    slack = 8 * torch.finfo(matrix.dtype).eps * max_trace
    matrix = widen(matrix)
    assert torch.equal(matrix, matrix.mH.resolve_conj())
    values = torch.linalg.eigvalsh(matrix)
    assert values.min() >= -slack
    assert values.flatten(-1 - block_dims).sum(-1).max() <= max_trace + 2 * slack


def all_triplets(labels):
    rows = range(len(labels))
    return [
        (a, p, n)
        for a in rows
        for p in rows
        for n in rows
        if a != p and labels[a] == labels[p] and labels[a] != labels[n]
    ]


def blobs(classes=4, per_class=30, dim=8, seed=0):
    """Classes that differ in two features, under stronger noise in all the others."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(classes), per_class)
    angles = 2 * np.pi * labels / classes
    signatures = 4 * rng.normal(size=(len(labels), dim))
    signatures[:, :2] = classes * np.c_[np.cos(angles), np.sin(angles)] + signatures[:, :2] / 8
    return signatures, labels


def rays(classes=4, per_class=30, dim=8, seed=0):
    """Classes that differ in the direction of two features, at any length, under noise."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(classes), per_class)
    angles = 2 * np.pi * labels / classes + rng.normal(0, 0.3 / classes, len(labels))
    signatures = np.c_[np.cos(angles), np.sin(angles), rng.normal(size=(len(labels), dim - 2))]
    return signatures * np.exp(rng.normal(size=(len(labels), 1))), labels


def rings(classes=3, per_class=50, seed=0):
    """Circles around one centre, which no linear map or angle tells apart."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(classes), per_class)
    angles = rng.uniform(0, 2 * np.pi, len(labels))
    radii = 1 + labels + rng.normal(0, 0.1, len(labels))
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)], labels


def products(classes=range(20), per_class=16, seed=0):
    """Classes of two looks each, which no seed changes, under loud noise in four features.

    A linear map can remove the noise for any class, but only a class's own rows show its two looks.
    """
    labels, rng = np.repeat(classes, per_class), np.random.default_rng(seed)
    drawn = np.random.default_rng(99).normal(size=(max(classes) + 1, 3, 24))
    looks = drawn[labels, 0] + 0.9 * drawn[labels, 1 + np.arange(len(labels)) % 2]
    return looks + rng.normal(size=looks.shape) * np.repeat([0.8, 4], [20, 4]), labels


def two_kinds(count=200, dim=48, seed=0, loud=1.0):
    """Queries and their items, row for row, with a gap between the two kinds.

    Half of the noise is ``loud`` times the rest, so at 1 there is nothing to learn but the gap.
    """
    rng, gap = np.random.default_rng(seed), np.random.default_rng(99).normal(size=dim)
    shared, spread = rng.normal(size=(count, dim)), np.repeat([1, loud], dim // 2) / loud**0.5
    return [shared + spread * rng.normal(size=(count, dim)) + side * gap for side in (1, -1)]


def ranked_hits(queries, items, matches, ignored):
    """For each query that has a hit, whether each item of its ranking is one."""
    rankings = []
    for query, own, skipped in zip(queries, matches, ignored, strict=True):
        order = np.argsort(((items - query) ** 2).sum(1))
        rankings.append([own[item] for item in order if not skipped[item]])
    return [hits for hits in rankings if any(hits)]


def tiny_vision_model(folder, kind="Dinov2"):
    """Save a random Hugging Face model of one layer with its image processor, and return it."""
    import transformers

    sizes = {"hidden_size": 16, "intermediate_size": 8, "num_attention_heads": 1}
    config = getattr(transformers, f"{kind}Config")(
        **sizes, num_hidden_layers=1, image_size=32, patch_size=16, initializer_range=0.2
    )
    (model := getattr(transformers, f"{kind}Model")(config).eval()).save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained(folder)
    return model


WORDS = ["[PAD]", "[UNK]", "a", "green", "red", "apple", "cat", "dog"]


def tiny_tokenizer():
    import transformers
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = Tokenizer(models.WordLevel({word: n for n, word in enumerate(WORDS)}, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]")


def tiny_two_towers(folder):
    """Save a random SigLIP of one layer with its image processor and tokenizer, and return it."""
    import torch
    import transformers

    sizes = {"hidden_size": 16, "intermediate_size": 8, "num_attention_heads": 1}
    sizes["num_hidden_layers"] = 1
    text = {"vocab_size": len(WORDS), "max_position_embeddings": 6}
    config = transformers.SiglipConfig(
        text_config=sizes | text | {"bos_token_id": None, "eos_token_id": None},
        vision_config=sizes | {"image_size": 32, "patch_size": 16},
    )
    torch.manual_seed(0)
    (model := transformers.SiglipModel(config).eval()).save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    return model


def expanded_distances(queries, items, k, unit=False):
    """The distance of each query to each item in an expanded index, one point at a time."""

    def scaled(point):
        return point / np.linalg.norm(point) if unit else point

    def drawn(point, own, table, without=None):
        squares = ((items - point) ** 2).sum(1)
        near = [row for row in np.argsort(squares, kind="stable") if row != without][:k]
        weights = np.exp(-3 * squares[near] / squares[near].max(initial=1e-300))
        return scaled((own + weights @ table[near]) / (1 + weights.sum()))

    queries, items = (
        np.array([scaled(row) for row in np.asarray(rows, float)]) for rows in (queries, items)
    )
    table = items
    for _ in range(2):
        table = np.array([drawn(items[row], table[row], table, row) for row in range(len(items))])
    moved = np.array([drawn(query, query, table) for query in queries])
    return np.linalg.norm(moved[:, None] - table, axis=2)


def tiny_tunable(folder, kind="ViT"):
    """Save a random model of two layers that looks at all of a picture's 16 patches alike."""
    import torch
    import transformers

    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    sizes |= {"num_hidden_layers": 2, "image_size": 16, "patch_size": 4}
    torch.manual_seed(0)
    if kind == "Siglip":
        text = {"vocab_size": len(WORDS), "max_position_embeddings": 6}
        text |= {"bos_token_id": None, "eos_token_id": None}
        config = transformers.SiglipConfig(text_config=sizes | text, vision_config=sizes)
        tiny_tokenizer().save_pretrained(folder)
    else:
        config = getattr(transformers, f"{kind}Config")(**sizes, initializer_range=0.1)
    getattr(transformers, f"{kind}Model")(config).save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": 16, "width": 16}).save_pretrained(folder)
    return folder


def cluttered_photos(folder, classes=range(12), per_class=12, seed=0):
    """One light patch, anywhere, has its class's pattern. The dark ones have other classes'."""
    from PIL import Image

    rng, patterns = np.random.default_rng(seed), np.random.default_rng(0).random((99, 4, 4, 3))
    for name in classes:
        (folder / f"c{name:02}").mkdir(parents=True)
        for number in range(per_class):
            patches = 120 * patterns[rng.integers(99, size=16)]
            patches[rng.integers(16)] = 135 + 120 * patterns[name]
            pixels = patches.reshape(4, 4, 4, 4, 3).swapaxes(1, 2).reshape(16, 16, 3)
            Image.fromarray(pixels.astype(np.uint8)).save(
                folder / f"c{name:02}/{seed}-{number}.png"
            )
    return folder
