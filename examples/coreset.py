"""Train a small network on a weighted coreset, and on random subsets of the same size."""

import numpy as np
import torch
from _common import parser, save
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torchsub import datasets
from torchsub.sklearn import SubsetSelector

STEPS = 400


def accuracy(
    train: list[Tensor], test: list[Tensor], indices: np.ndarray, weights: np.ndarray, seed: int
) -> float:
    """Train on the samples `indices` with these weights, and return the test accuracy in %."""
    all_weights = torch.zeros(len(train[0]))
    all_weights[indices] = torch.tensor(weights / weights.mean(), dtype=torch.float32)
    torch.manual_seed(seed)
    loader = DataLoader(
        Subset(TensorDataset(*train, all_weights), indices.tolist()), 50, shuffle=True
    )
    model = nn.Sequential(nn.Linear(train[0].shape[1], 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
    for _ in range(max(1, STEPS // len(loader))):
        for x, y, weight in loader:
            optimizer.zero_grad()
            (weight * nn.functional.cross_entropy(model(x), y, reduction="none")).mean().backward()
            optimizer.step()
    return 100 * float((model(test[0]).argmax(1) == test[1]).float().mean())


def main() -> None:
    arguments = parser(__doc__, "coreset.png", k=50)
    arguments.add_argument(
        "--fashion-mnist", metavar="FOLDER", help="use it in place of the digits"
    )
    arguments.add_argument("--seeds", type=int, default=5)
    options = arguments.parse_args()
    if options.fashion_mnist:
        vectors, _, labels = datasets.load_fashion_mnist(options.fashion_mnist)
    else:
        digits = load_digits()
        vectors, labels = datasets.prepare_images(digits.data), torch.from_numpy(digits.target)

    scores: dict[str, list[float]] = {"coreset, weighted": [], "coreset": [], "random": []}
    for seed in range(options.seeds):
        split = train_test_split(
            np.arange(len(labels)), test_size=0.3, stratify=labels, random_state=seed
        )
        train, test = ([vectors[part], labels[part]] for part in split)
        classes = train[1].numpy()
        selector = SubsetSelector(options.k, quotas="balanced", random_state=seed).fit(
            train[0].numpy(), classes
        )
        rng, ones = np.random.default_rng(seed), np.ones(options.k)
        counts = np.bincount(classes[selector.indices_])
        random = np.concatenate(
            [
                rng.choice(np.flatnonzero(classes == c), n, replace=False)
                for c, n in enumerate(counts)
            ]
        )
        subsets = (selector.indices_, selector.weights_), (selector.indices_, ones), (random, ones)
        for name, (indices, weights) in zip(scores, subsets):
            assert weights is not None
            scores[name].append(accuracy(train, test, indices, weights, seed))

    figure = Figure(figsize=(5, 3.5))
    axes = figure.add_subplot(ylabel="test accuracy, %", title=f"{options.k} training samples")
    for name, values in scores.items():
        print(f"{name}: {np.mean(values):.1f}% ± {np.std(values):.1f} over {len(values)} seeds")
        axes.plot([name] * len(values), values, "o")
    save(figure, options.out)


if __name__ == "__main__":
    main()
