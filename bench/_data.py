"""The benchmarks' data sets. docs/benchmarks.md says where to get them."""

import gzip
import os
from functools import cache
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from torchsub import datasets

FOLDER = Path(
    os.environ.get("TORCHSUB_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
)
FASHION = Path(os.environ.get("TORCHSUB_FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def find(name: str) -> Path:
    if not (FOLDER / name).exists():
        raise SystemExit(f"{FOLDER / name} is absent. Set TORCHSUB_DATA; see docs/benchmarks.md.")
    return FOLDER / name


def fashion(size: int) -> datasets.Images:
    return datasets.load_fashion_mnist(FASHION, size)


def cifar() -> Tensor:
    return datasets.load_cifar100(find("cifar100/cifar100_train_5000.npz")).vectors


def glosses() -> np.ndarray:
    vectors = np.load(find("wordnet/embeddings-int8.npy")).astype(np.float32)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def patches(count: int) -> np.ndarray:
    """Random 8 × 8 patches of the CIFAR-100 subset, with 192 values from 0 to 1."""
    images, rng = (
        np.load(find("cifar100/cifar100_train_5000.npz"))["images"],
        np.random.default_rng(0),
    )
    windows = np.lib.stride_tricks.sliding_window_view(images, (8, 8), (1, 2))
    places = np.unravel_index(
        rng.choice(np.prod(windows.shape[:3]), count, False), windows.shape[:3]
    )
    return windows[places].reshape(count, -1) / np.float32(255)


@cache
def uber() -> datasets.Pickups:
    return datasets.load_uber(
        find("uber/uber-raw-data-may14.csv.zip"), find("uber/centres-100.csv")
    )


def retail() -> csr_array:
    return datasets.load_baskets(find("fimi/retail.dat.gz")).incidence


def pmed(number: int) -> tuple[np.ndarray, int, int]:
    """Return an OR-Library p-median instance: its distances, its p and its optimal cost."""
    with gzip.open(find(f"pmed/pmed{number}.txt.gz"), "rt") as file:
        (size, _, medians), *edges = np.loadtxt(file, dtype=int)
    graph = np.zeros((size, size))
    for i, j, cost in edges:  # of a repeated edge, the last cost counts
        graph[i - 1, j - 1] = graph[j - 1, i - 1] = cost
    optima = dict(
        line.split()
        for line in find("pmed/pmedopt.txt").read_text().splitlines()[1:]
        if line.strip()
    )
    return shortest_path(graph, directed=False), int(medians), int(optima[f"pmed{number}"])
