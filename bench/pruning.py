"""Token pruning in a pretrained vision transformer, beside random and top-attention pruning.

The model is dinov2-small (Oquab et al., 2023), whose weights are downloaded from the Hugging Face
Hub. Its forward pass is written out here, since pruning has to reach between its blocks.
"""

from collections.abc import Callable

import _data
import numpy as np
import torch
from _report import Report, named, run
from torch import Tensor
from torch.nn import functional

import torchsub as ts

SIDE, KEPT, HEADS, BLOCKS = 224, 64, 6, 12  # 256 patch tokens follow the class token
PRUNED_AFTER = 3, 6
MEAN, DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
# Each takes the patch tokens and the class token's attention to them, and returns those to keep.
METHODS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Random": lambda x, attention: torch.rand_like(attention).topk(KEPT).indices,
    "Top attention": lambda x, attention: attention.topk(KEPT).indices,
    "`select`": lambda x, attention: ts.select(x, KEPT),
    "`select`, attention as `weights`": lambda x, attention: ts.select(x, KEPT, weights=attention),
}


class Dinov2:
    """The model, as functions of its weights."""

    def __init__(self) -> None:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        self.weights = load_file(hf_hub_download("facebook/dinov2-small", "model.safetensors"))

    def embed(self, images: Tensor) -> Tensor:
        """Return the class token and the patch tokens of (B, 3, SIDE, SIDE) images from 0 to 1."""
        projection = self._layer("embeddings.patch_embeddings.projection")
        patches = functional.conv2d((images - MEAN) / DEVIATION, *projection, stride=14)
        positions = self.weights["embeddings.position_embeddings"]
        grid = positions[:, 1:].mT.unflatten(2, (37, 37))
        patches += functional.interpolate(grid, patches.shape[2:], mode="bicubic")
        first = (self.weights["embeddings.cls_token"] + positions[:, :1]).expand(len(images), 1, -1)
        return torch.cat([first, patches.flatten(2).mT], 1)

    def block(self, number: int, x: Tensor, bias: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the block's output, and the class token's attention, averaged over the heads.

        `bias` is (B, n), and is added to the attention logits of each key.
        """
        name = f"encoder.layer.{number}"
        normed = self._norm(f"{name}.norm1", x)
        query, key, value = (
            self._linear(f"{name}.attention.attention.{part}", normed)
            .unflatten(2, (HEADS, -1))
            .transpose(1, 2)
            for part in ("query", "key", "value")
        )
        logits = query @ key.mT / query.shape[3] ** 0.5
        attention = (logits if bias is None else logits + bias[:, None, None]).softmax(3)
        mixed = (attention @ value).transpose(1, 2).flatten(2)
        mixed = self._linear(f"{name}.attention.output.dense", mixed)
        x = x + self.weights[f"{name}.layer_scale1.lambda1"] * mixed
        hidden = functional.gelu(self._linear(f"{name}.mlp.fc1", self._norm(f"{name}.norm2", x)))
        x = x + self.weights[f"{name}.layer_scale2.lambda1"] * self._linear(
            f"{name}.mlp.fc2", hidden
        )
        return x, attention[:, :, 0].mean(1)

    def output(self, x: Tensor, first_block: int, bias: Tensor | None = None) -> Tensor:
        """Run the blocks from `first_block` on, and return the class token."""
        for number in range(first_block, BLOCKS):
            x = self.block(number, x, bias)[0]
        return self._norm("layernorm", x[:, 0])

    def _layer(self, name: str) -> tuple[Tensor, Tensor]:
        return self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]

    def _linear(self, name: str, x: Tensor) -> Tensor:
        return functional.linear(x, *self._layer(name))

    def _norm(self, name: str, x: Tensor) -> Tensor:
        return functional.layer_norm(x, x.shape[-1:], *self._layer(name), eps=1e-6)


def _pruned(x: Tensor, kept: Tensor) -> dict[str, tuple[Tensor, Tensor | None]]:
    """Return the tokens and their attention bias, for each way of treating the dropped patches."""
    first, patches = x[:, :1], x[:, 1:]
    dropped = torch.cat([first, patches.take_along_dim(kept[..., None], 1)], 1)
    assignment = ts.assign(patches, kept)
    counts = assignment.weights.float()
    membership = assignment.places[:, None] == torch.arange(KEPT)[:, None]
    merged = torch.cat([first, membership.float() @ patches / counts.clamp(min=1)[..., None]], 1)
    bias = functional.pad(counts.log(), (1, 0))
    return {
        "dropped": (dropped, None),
        "merged": (merged, None),
        "merged, with counts": (merged, bias),
    }


@torch.inference_mode()
def dinov2(report: Report) -> None:
    """Report the cosine of the class token's output with that of the unpruned model."""
    torch.manual_seed(0)
    model, step = Dinov2(), report.either(25, 1250)
    images = np.load(_data.find("cifar100/cifar100_train_5000.npz"))["images"][::step]
    cosines: dict[tuple[int, str], dict[str, list[Tensor]]] = {}
    for batch in torch.from_numpy(images).permute(0, 3, 1, 2).split(20):
        x = model.embed(functional.interpolate(batch / 255, SIDE, mode="bicubic").clamp(0, 1))
        states = []
        for number in range(max(PRUNED_AFTER)):
            states.append(model.block(number, x))
            x = states[-1][0]
        unpruned = model.output(x, len(states))
        for after in PRUNED_AFTER:
            x, attention = states[after - 1]
            for name, method in METHODS.items():
                for way, (tokens, bias) in _pruned(x, method(x[:, 1:], attention[:, 1:])).items():
                    found = torch.cosine_similarity(model.output(tokens, after, bias), unpruned)
                    cosines.setdefault((after, name), {}).setdefault(way, []).append(found)
    for (after, name), ways in cosines.items():
        cells = {}
        for way, parts in ways.items():
            values = torch.cat(parts)
            error = values.std() / len(values) ** 0.5
            cells[way.capitalize()] = f"{values.mean():.3f} ± {error:.3f}"
            report.check(f"{name} after block {after}, {way}", float(values.mean()))
        report.row("pruning", {"After block": after, "Kept by": name, **cells})


if __name__ == "__main__":
    run(named(dinov2), __doc__)
