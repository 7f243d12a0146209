"""Readers for the paper's four problems, with its preprocessing. They download nothing unasked."""

from ._graphs import Graph, load_baskets, load_konect
from ._images import Images, load_cifar100, load_fashion_mnist, prepare_images
from ._uber import Pickups, load_uber

__all__ = [
    "Graph",
    "Images",
    "Pickups",
    "load_baskets",
    "load_cifar100",
    "load_fashion_mnist",
    "load_konect",
    "load_uber",
    "prepare_images",
]
