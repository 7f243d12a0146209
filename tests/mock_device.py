"""Tensors that say they are on a GPU, hold their values on the host, and keep to CUDA's rules.

They refuse `.numpy()` and mixed devices, and count what would be a launch or a wait.
"""

import threading
from collections import Counter
from contextlib import contextmanager, nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode

HOST = torch.device("cpu")
tally = Counter()  # "waits", "launches" and "triton"
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "is_nonzero", "bincount"}
_WAITING |= {"_unique2", "unique_consecutive", "_linalg_check_errors"}
_NO_LAUNCH = {"empty", "empty_like", "new_empty", "empty_strided", "detach", "lift_fresh"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held, place):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        with torch._C._DisableTorchDispatch():
            self = cls._make_wrapper_subclass(
                cls, held.shape, dtype=held.dtype, device=place, **layout
            )
        self.held, self.place = held, place
        return self

    def __init__(self, held, place):
        pass

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _perform(operation, arguments, options or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on a GPU must be copied to the host first.")
        return self.cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype, device=self.place)

    def data_ptr(self):
        return self.held.data_ptr()

    def __format__(self, style):
        return format(self.held, style)

    def __repr__(self):
        return f"{self.held!r} on {self.place}"

    def __reduce_ex__(self, protocol):
        return OnGpu, (self.held, self.place)


class _Mode(TorchDispatchMode):
    """It sees the calls that make a tensor on the GPU from none that is there."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return _perform(operation, arguments, options or {})


def mapped(function, value):
    """Apply `function` to each tensor in nested lists and tuples."""
    if isinstance(value, torch.Tensor):
        return function(value)
    return (
        type(value)([mapped(function, v) for v in value]) if type(value) in (list, tuple) else value
    )


def _perform(operation, arguments, options):
    if operation is torch.ops.prim.device.default:
        return getattr(arguments[0], "place", HOST)
    if operation.namespace == "torchsub":  # made of other operations, which are what counts
        with _Mode():
            return operation._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *arguments)
    remote, local = {}, []

    def unwrapped(tensor):
        if not isinstance(tensor, OnGpu):
            local.append(tensor)
            return tensor
        remote[id(tensor.held)] = tensor
        return tensor.held

    bare, named = (
        mapped(unwrapped, arguments),
        {k: mapped(unwrapped, v) for k, v in options.items()},
    )
    asked, name = options.get("device"), operation.overloadpacket.__name__
    if not remote and (asked is None or asked.type != "cuda"):
        return operation(*arguments, **options)
    if asked is not None:
        named["device"] = HOST
        if asked.type == "cuda" and asked.index is None:
            asked = torch.device("cuda", torch.cuda.current_device())
        if (asked.index or 0) >= torch.cuda.device_count():
            raise RuntimeError("invalid device ordinal")
    places = {tensor.place for tensor in remote.values()}
    place = (
        getattr(arguments[0], "place", HOST) if name == "copy_" else asked or min(places, key=str)
    )
    _check(name, arguments, options, place, places, local)
    tally["launches"] += not (operation.is_view or name in _NO_LAUNCH)
    out = operation(*bare, **named)
    if torch.Tag.inplace_view in operation.tags:
        with torch._C._DisableTorchDispatch():
            arguments[0].as_strided_(out.shape, out.stride(), out.storage_offset())
    if place == HOST:
        return out
    return mapped(lambda t: remote[id(t)] if id(t) in remote else OnGpu(t, place), out)


def _check(name, arguments, options, place, places, local):
    if name in ("_to_copy", "copy_"):
        source = arguments[name == "copy_"]
        is_queued = options.get("non_blocking") or (name == "copy_" and arguments[2:] == (True,))
        is_number = name == "copy_" and not source.ndim
        tally["waits"] += (
            place == HOST if isinstance(source, OnGpu) else not (is_queued or is_number)
        )
    elif name in _INDEXING:
        values = arguments[2:3]
        if not isinstance(arguments[0], OnGpu) or any(
            t is v and v.ndim for v in values for t in local
        ):
            raise RuntimeError(f"{name} mixes devices")
        indices = (index for index in arguments[1] if index is not None)
        tally["waits"] += sum(i.dtype == torch.bool or not isinstance(i, OnGpu) for i in indices)
    elif len(places) > 1 or any(t.ndim or (name[-1] == "_" and t is arguments[0]) for t in local):
        raise RuntimeError(f"{name} mixes devices")
    if name in ("mm", "mv", "bmm", "dot", "addmm") and not arguments[0].is_floating_point():
        raise RuntimeError(f"CUDA has no {name} for integers")
    tally["waits"] += name in _WAITING or (
        name == "repeat_interleave" and not options.get("output_size")
    )


@contextmanager
def _dispatching():
    before = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)
    try:
        with _Mode():
            yield
    finally:
        torch._C._set_only_lift_cpu_tensors(before)


@contextmanager
def two_gpus(monkeypatch):
    """The second is the current one, so that a bare 0 would be caught."""
    for name, value in {
        "_lazy_init": None,
        "is_available": True,
        "is_bf16_supported": True,
        "device_count": 2,
        "current_device": 1,
        "get_device_capability": (8, 0),
        "get_device_name": "a mock",
        "mem_get_info": (8 << 30, 16 << 30),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "max_memory_allocated": 0,
        "reset_peak_memory_stats": None,
        "synchronize": None,
        "manual_seed_all": None,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value, **__: value)
    monkeypatch.setattr(torch.cuda, "device", type("Guard", (nullcontext,), {}))
    monkeypatch.setattr(torch.Tensor, "pin_memory", torch.Tensor.clone)
    torch._C._ensureCUDADeviceGuardSet()

    def run(thread, plain=threading.Thread.run):  # a mode belongs to one thread
        with _dispatching():
            plain(thread)

    monkeypatch.setattr(threading.Thread, "run", run)
    with _dispatching():
        yield torch.device("cuda", 1)
