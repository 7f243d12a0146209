"""Short texts with unit vectors: WordNet's glosses, or generated phrases."""

import gzip
import itertools
from pathlib import Path

import numpy as np

_WORDS = [
    "small large old young wild quiet",
    "red green blue black white brown",
    "bird fish tree boat house dog horse flower",
    "sleeping waiting standing turning",
    "by-the-river in-the-forest at-sea in-town on-a-hill",
]


def load(folder: Path | None) -> tuple[list[str], np.ndarray]:
    if folder is None:
        phrases = list(itertools.product(*map(str.split, _WORDS)))
        rng = np.random.default_rng(0)
        meaning = {word: rng.normal(size=64) for word in " ".join(_WORDS).split()}
        texts = [" ".join(words).replace("-", " ") for words in phrases]
        vectors = np.array([sum(meaning[word] for word in words) for words in phrases])
    else:
        with gzip.open(folder / "glosses.tsv.gz", "rt", encoding="utf-8") as file:
            texts = [": ".join(line.rstrip("\n").split("\t")[1:]) for line in file]
        vectors = np.load(folder / "embeddings-int8.npy")
    vectors = vectors.astype(np.float32)
    return texts, vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
