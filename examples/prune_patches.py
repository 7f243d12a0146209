"""Merge the patches of each image in a batch into a few, as token pruning does in a vision model.

The two photographs come with scikit-learn: by danielbuechele and vultilion on Flickr, CC BY 2.0.
"""

import numpy as np
import torch
from _common import parser, save
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_images
from torch.nn.functional import scaled_dot_product_attention

import torchsub as ts

GRID, SIDE = 24, 14  # 576 patches of 14 × 14 pixels


def main() -> None:
    options = parser(__doc__, "prune_patches.png", k=64).parse_args()
    photos, size = torch.from_numpy(np.stack(load_sample_images().images)) / 255, GRID * SIDE
    images = torch.cat([photos[:, 40 : 40 + size, left : left + size] for left in (40, 260)])
    patches = images.view(-1, GRID, SIDE, GRID, SIDE, 3).transpose(2, 3).flatten(3).flatten(1, 2)

    print(f"Merging {GRID**2} patches into {options.k} in each of {len(images)} images", flush=True)
    kept = ts.select(patches, options.k, similarity="gaussian")
    assignment = ts.assign(patches, kept, similarity="gaussian")
    counts = assignment.weights.float()
    members = (assignment.places[:, None] == torch.arange(options.k)[:, None]).float()
    merged = members @ patches / counts.clamp(min=1)[..., None]

    rebuilt = members.mT @ merged
    is_kept = (kept[..., None] == torch.arange(GRID**2)).any(1)[..., None]
    print(f"The rebuilt pixels are off by {(rebuilt - patches).abs().mean():.1%} on average")

    # A later block attends to the merged tokens. Adding log(count) to a key's logits makes it weigh
    # as much as the patches that it stands for.
    queries = torch.randn(len(images), 32, patches.shape[2], generator=torch.manual_seed(0))
    unpruned = scaled_dot_product_attention(queries, patches, patches)
    for name, bias in (("without", None), ("with", counts.log()[:, None])):
        error = scaled_dot_product_attention(queries, merged, merged, attn_mask=bias) - unpruned
        print(f"Attention {name} the counts is off by {error.norm() / unpruned.norm():.1%}")

    figure = Figure(figsize=(9, 6.9), layout="constrained")
    views = {
        "image": patches,
        "kept": 1 - (1 - patches) * (0.15 + 0.85 * is_kept),
        "merged": rebuilt,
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
