"""Keep a few patches of each image in a batch, as token pruning does inside a vision model.

The two photographs come with scikit-learn: by danielbuechele and vultilion on Flickr, CC BY 2.0.
"""

import numpy as np
import torch
from _common import parser, save
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_images

import torchsub as ts

GRID, SIDE = 24, 14  # 576 patches of 14 × 14 pixels


def main() -> None:
    options = parser(__doc__, "prune_patches.png", k=64).parse_args()
    photos, size = torch.from_numpy(np.stack(load_sample_images().images)) / 255, GRID * SIDE
    images = torch.cat([photos[:, 40 : 40 + size, left : left + size] for left in (40, 260)])
    patches = images.view(-1, GRID, SIDE, GRID, SIDE, 3).transpose(2, 3).flatten(3).flatten(1, 2)

    print(f"Keeping {options.k} of {GRID**2} patches in each of {len(images)} images", flush=True)
    kept = ts.select(patches, options.k, similarity="gaussian")

    tokens = patches.gather(1, kept[..., None].expand(-1, -1, patches.shape[2]))
    nearest = torch.cdist(patches, tokens).argmin(2)
    rebuilt = tokens.gather(1, nearest[..., None].expand_as(patches))
    is_kept = torch.zeros(patches.shape[:2]).scatter_(1, kept, 1)[..., None]
    print(f"The rebuilt pixels are off by {(rebuilt - patches).abs().mean():.1%} on average")

    figure = Figure(figsize=(9, 6.9), layout="constrained")
    views = {
        "image": patches,
        "kept": 1 - (1 - patches) * (0.15 + 0.85 * is_kept),
        "rebuilt": rebuilt,
    }
    for row, (name, view) in zip(figure.subplots(3, len(images)), views.items()):
        pictures = view.view(-1, GRID, GRID, SIDE, SIDE, 3).transpose(2, 3).reshape(images.shape)
        for axes, picture in zip(row, pictures):
            axes.imshow(picture.clamp(0, 1))
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(name)
    save(figure, options.out)


if __name__ == "__main__":
    main()
