"""What the scripts in this folder share: their arguments and sources, PCA, and splits."""

import argparse
import hashlib
import tarfile
import tempfile
import urllib.request
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

import numpy as np


def argument_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """A parser with ``--output``, the folder to write to."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("data") / name)
    return parser


def require(*packages: str) -> None:
    """Exit with the command that installs those of these PyPI packages that are missing."""
    missing = []
    for package in packages:
        try:
            distribution(package)
        except PackageNotFoundError:
            missing.append(package)
    if missing:
        raise SystemExit(f"error: a package is missing: pip install {' '.join(missing)}")


def package_path(package: str, path: str) -> Path:
    """A file or folder that comes with a PyPI package, found without importing the package."""
    require(package)
    return Path(str(distribution(package).locate_file(path)))


@contextmanager
def published(
    source: Path | None, repository: str, commit: str, folder: str, file: str
) -> Iterator[Path]:
    """A folder of a repository on GitHub, which has that file. ``source`` is a local copy of it."""
    if source:
        if not (source / file).is_file():
            raise SystemExit(f"error: {source} has no {file}; give the folder named {folder}")
        yield source
        return
    address = f"https://github.com/{repository}/archive/{commit}.tar.gz"
    with tempfile.TemporaryDirectory() as temporary:
        try:
            with (
                urllib.request.urlopen(address, timeout=60) as reply,
                tarfile.open(fileobj=reply, mode="r|gz") as archive,
            ):
                archive.extractall(temporary, filter="data")
        except (OSError, tarfile.TarError) as error:
            raise SystemExit(f"error: {address}: {error}; give a copy with --source") from error
        yield next(Path(temporary).iterdir()) / folder


def shuffled(names: Iterable[str]) -> list[str]:
    """The names in the order of their hashes, which no version of a random generator can change."""
    return sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest())


def principal_components(train: np.ndarray, test: np.ndarray, count: int) -> list[np.ndarray]:
    """Both parts on the training part's first ``count`` principal axes."""
    mean = train.mean(0, dtype=np.float64)
    axes = np.linalg.eigh(np.cov(train, rowvar=False)).eigenvectors[:, ::-1][:, :count]
    return [(part - mean) @ axes for part in (train, test)]


def write_split(folder: Path, signatures: list[np.ndarray], labels: list[np.ndarray]) -> None:
    """Write ``train.npz`` and ``test.npz``."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows, names in zip(("train", "test"), signatures, labels, strict=True):
        np.savez(folder / f"{name}.npz", signatures=rows.astype(np.float32), labels=names)
        print(f"{folder / name}.npz: {rows.shape[0]:,} rows of {rows.shape[1]:,}")
