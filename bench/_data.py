"""The benchmarks' data sets. docs/benchmarks.md says where to get them."""

import gzip
import os
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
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
    """Return random 8 × 8 patches of the CIFAR-100 subset, with 192 values from 0 to 1."""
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


def tsplib(name: str) -> np.ndarray:
    """Return the Euclidean distances between an instance's points, rounded down."""
    with gzip.open(find(f"tsplib/{name}.tsp.gz"), "rt") as file:
        lines = file.read().partition("NODE_COORD_SECTION")[2].replace("EOF", "").split()
    points = np.array(lines, float).reshape(-1, 3)[:, 1:]
    bands = np.array_split(points, 1 + len(points) // 1000)
    return np.concatenate([np.floor(cdist(band, points)).astype(np.float32) for band in bands])


def best_known(name: str) -> dict[int, float]:
    """Return the least p-median cost that is known, for each p."""
    rows = (line.split(",") for line in find("tsplib/pmedian.csv").read_text().splitlines())
    return {int(p): float(best) for instance, p, best, *_ in rows if instance == name}


def set_cover(name: str) -> tuple[csr_array, np.ndarray]:
    """Return an OR-Library instance and its prices. The railway files list each column's rows."""
    with gzip.open(find(f"setcover/{name}.txt.gz"), "rt") as file:
        numbers = map(int, file.read().split())
    size, width, is_rail = next(numbers), next(numbers), name.startswith("rail")
    prices, lists = list(islice(numbers, 0 if is_rail else width)), []
    for _ in range(width if is_rail else size):
        prices += islice(numbers, is_rail)
        lists.append(list(islice(numbers, next(numbers))))
    members, starts = np.concatenate(lists) - 1, np.cumsum([0, *map(len, lists)])
    matrix = csr_array(
        (np.ones(len(members)), members, starts), (len(lists), size if is_rail else width)
    )
    return csr_array(matrix.T) if is_rail else matrix, np.array(prices, float)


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


def documents(count: int, shard_rows: int = 100_000) -> Path:
    """Return a folder of float16 shards of synthetic documents, and write it if it is absent.

    Each is a random gloss plus half of each of two others, scaled to unit length.
    """
    folder = Path("out") / f"documents-{count}"
    if not folder.exists():
        vectors, rng, partial = glosses(), np.random.default_rng(0), folder.with_suffix(".partial")
        partial.mkdir(parents=True, exist_ok=True)
        for number, start in enumerate(range(0, count, shard_rows)):
            main, *others = rng.integers(0, len(vectors), (3, min(shard_rows, count - start)))
            x = torch.from_numpy(vectors[main] + 0.5 * (vectors[others[0]] + vectors[others[1]]))
            np.save(partial / f"part-{number}.npy", torch.nn.functional.normalize(x).half().numpy())
        partial.rename(folder)
    return folder


def gloss_classes() -> np.ndarray:
    """Return the number of each gloss's class, of which there are 45."""
    with gzip.open(find("wordnet/glosses.tsv.gz"), "rt", encoding="utf-8") as file:
        return np.unique([line.partition("\t")[0] for line in file], return_inverse=True)[1]


def documents_with_copies(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return float16 synthetic documents, of which a fifth are near copies, and (2, M) such pairs.

    A copy is a document turned towards another, to a cosine that is uniform from 0.95 to 1.
    """
    originals, rng = count - count // 5, np.random.default_rng(1)
    x = datasets.open_vectors(documents(count))[:].numpy().copy()
    sources = rng.integers(0, originals, count - originals)
    for places in np.array_split(np.arange(len(sources)), 20):
        own = torch.nn.functional.normalize(torch.from_numpy(x[sources[places]]).float())
        other = torch.from_numpy(x[originals + places]).float()
        across = torch.nn.functional.normalize(other - (own * other).sum(1, keepdim=True) * own)
        cosine = torch.from_numpy(rng.uniform(0.95, 1, (len(places), 1)))
        x[originals + places] = (cosine * own + (1 - cosine**2).sqrt() * across).numpy()
    order = rng.permutation(count)
    return x[order], order.argsort()[np.stack([sources, np.arange(originals, count)])]
