"""The three operators under `torch.compile` and `torch.export`, in half precision and with grad."""

import io

import pytest
import torch
from torch.export import Dim

import torchsub as ts


def gathered(tokens, indices):
    return tokens.gather(1, indices[..., None].expand(-1, -1, tokens.shape[2]))


class Merge(torch.nn.Module):
    def forward(self, tokens, attention):
        options = {"weights": attention, "mask": attention > 0.1}
        kept = ts.select(tokens * 2, 0.25, scores=attention, scales=attention + 1, **options)
        assignment = ts.assign(tokens, kept, **options)
        pruned = gathered(tokens, kept)
        return pruned * assignment.weights[..., None].to(tokens), assignment.places


class Rerank(torch.nn.Module):
    def forward(self, tokens, attention):
        first = ts.select(tokens, 3, objective="mmr", scores=attention, diversity=0.3)
        second = ts.select(tokens, tokens.shape[1] // 4, objective="log_determinant", ridge=1e-3)
        return gathered(tokens, first), second


class Sample(torch.nn.Module):
    def forward(self, tokens, attention):
        start, mask = attention.argmax(1, keepdim=True), attention > 0.1
        centres = ts.farthest_first(tokens, 0.25, "cosine", initial=start, mask=mask)
        spaced = ts.farthest_first(tokens, min_distance=3.0, initial=[1, 2])
        one = ts.farthest_first(tokens[0], 4)
        return gathered(tokens, centres), spaced, one


def inputs(size, dtype=torch.float16):
    return torch.randn(3, size, 6, dtype=dtype).requires_grad_(), torch.rand(
        3, size
    ).requires_grad_()


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("model", [Merge(), Rerank(), Sample()], ids=lambda m: type(m).__name__)
def test_inside_a_compiled_model(model, dynamic):
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    for size in (20, 30):
        tokens, attention = inputs(size)
        found, wanted = compiled(tokens, attention), model(tokens, attention)
        torch.testing.assert_close(found, wanted, rtol=0, atol=0)
        gradients = (torch.autograd.grad(out[0].sum(), tokens) for out in (found, wanted))
        torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("model", [Merge(), Rerank(), Sample()], ids=lambda m: type(m).__name__)
def test_an_exported_model_is_saved_and_loaded(model, strict):
    file, shapes = io.BytesIO(), [{0: Dim.DYNAMIC, 1: Dim.DYNAMIC}] * 2
    program = torch.export.export(
        model, inputs(20, torch.bfloat16), dynamic_shapes=shapes, strict=strict
    )
    torch.export.save(program, file)
    others = inputs(32, torch.bfloat16)
    found = torch.export.load(file).module()(*others)
    torch.testing.assert_close(found, model(*others), rtol=0, atol=0)


def test_an_exported_model_may_return_an_assignment():
    class Assign(torch.nn.Module):
        def forward(self, tokens):
            return ts.assign(tokens, [0, 3])

    tokens = torch.randn(2, 9, 4)
    found = torch.export.export(Assign(), (tokens,)).module()(tokens)
    assert torch.equal(found.weights, ts.assign(tokens, [0, 3]).weights)


def test_one_compiled_problem_returns_only_its_picks():
    def spaced(points):
        return ts.farthest_first(points, min_distance=1.0)

    points, compiled = (
        torch.randn(50, 2),
        torch.compile(spaced, fullgraph=True, backend="aot_eager"),
    )
    assert torch.equal(compiled(points), spaced(points)) and len(spaced(points)) < 50


X, PICKS, NUMBERS = torch.randn(2, 9, 3), torch.tensor([0, 4]), torch.rand(9)
CALLS = [
    ("select", X, 4, "facility_location", "dot", None, None, NUMBERS, None),  # as first released
    ("select", X, 4, "log_determinant", "dot", None, None, None, None, None, NUMBERS, 0.1),
    ("assign", X, PICKS, "cosine", None, None, NUMBERS, NUMBERS > 0.2),
    ("assign", X[0].T, PICKS, "precomputed", None, None, None, None),
    ("farthest_first", X, 4, "euclidean", PICKS, NUMBERS > 0.2, 0.5),
]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0])
def test_the_operators_are_well_formed(call):
    outcomes = torch.library.opcheck(getattr(torch.ops.torchsub, call[0]).default, call[1:])
    assert set(outcomes.values()) == {"SUCCESS"}
