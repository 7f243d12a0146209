"""A simulated GPU, whose tensors report a CUDA device but keep their values on the host.

As on CUDA, `.numpy()` and operations that mix devices raise errors. `counts` records each operation
that would launch a kernel, or make the host wait for the device.
"""

import threading
import weakref
from collections import Counter
from contextlib import contextmanager, nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode

HOST = torch.device("cpu")
counts = Counter()  # of "waits", of all "launches", and of the "triton" launches among them
memory = Counter()  # the bytes "in use" by tensors that operations have returned, and their "peak"
# On CUDA these operations make the host wait, since it needs a value or the result's size.
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "is_nonzero", "bincount"}
_WAITING |= {"_unique2", "unique_consecutive", "_linalg_check_errors"}
_NO_LAUNCH = {"empty", "empty_like", "new_empty", "empty_strided", "detach", "lift_fresh"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class MockGpuTensor(torch.Tensor):
    """A wrapper of `host_tensor` that reports `fake_device` as its device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host_tensor, fake_device):
        layout = {"strides": host_tensor.stride(), "storage_offset": host_tensor.storage_offset()}
        with torch._C._DisableTorchDispatch():
            self = cls._make_wrapper_subclass(
                cls, host_tensor.shape, dtype=host_tensor.dtype, device=fake_device, **layout
            )
        self.host_tensor, self.fake_device = host_tensor, fake_device
        return self

    def __init__(self, host_tensor, fake_device):
        pass

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _dispatch(operation, arguments, options or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on a GPU must be copied to the host first.")
        return self.cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype, device=self.fake_device)

    def data_ptr(self):
        return self.host_tensor.data_ptr()

    def __format__(self, style):
        return format(self.host_tensor, style)

    def __repr__(self):
        return f"{self.host_tensor!r} on {self.fake_device}"

    def __reduce_ex__(self, protocol):
        return MockGpuTensor, (self.host_tensor, self.fake_device)


class _MockGpuMode(TorchDispatchMode):
    """Intercepts the calls that create a GPU tensor without having one as an argument."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return _dispatch(operation, arguments, options or {})


def map_tensors(function, value):
    """Apply `function` to each tensor in nested lists and tuples."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([map_tensors(function, each) for each in value])
    return value


def _dispatch(operation, arguments, options):
    """Run a torch operation on the host tensors, and wrap the results that belong on the GPU."""
    if operation is torch.ops.prim.device.default:
        return getattr(arguments[0], "fake_device", HOST)
    if operation.namespace == "torchsub":  # count the operations that it is made of
        with _MockGpuMode():
            return operation._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *arguments)
    if operation._can_decompose():  # inside such an operator, torch has not done this already
        with _MockGpuMode():
            return operation.decompose(*arguments, **options)
    on_gpu, on_host = {}, []

    def unwrapped(tensor):
        if not isinstance(tensor, MockGpuTensor):
            on_host.append(tensor)
            return tensor
        on_gpu[id(tensor.host_tensor)] = tensor
        return tensor.host_tensor

    host_arguments = map_tensors(unwrapped, arguments)
    host_options = {key: map_tensors(unwrapped, value) for key, value in options.items()}
    requested, name = options.get("device"), operation.overloadpacket.__name__
    if not on_gpu and (requested is None or requested.type != "cuda"):
        return operation(*arguments, **options)
    if requested is not None:
        host_options["device"] = HOST
        if requested.type == "cuda" and requested.index is None:
            requested = torch.device("cuda", torch.cuda.current_device())
        if (requested.index or 0) >= torch.cuda.device_count():
            raise RuntimeError("invalid device ordinal")
    devices = {tensor.fake_device for tensor in on_gpu.values()}
    if name == "copy_":
        target = getattr(arguments[0], "fake_device", HOST)
    else:
        target = requested or min(devices, key=str)
    _check_and_count_waits(name, arguments, options, target, devices, on_host)
    counts["launches"] += not (operation.is_view or name in _NO_LAUNCH)
    out = operation(*host_arguments, **host_options)
    if torch.Tag.inplace_view in operation.tags:
        with torch._C._DisableTorchDispatch():
            arguments[0].as_strided_(out.shape, out.stride(), out.storage_offset())
    if target == HOST:
        return out
    if not operation.is_view and name != "_unsafe_view":
        map_tensors(lambda t: id(t) in on_gpu or _count_allocation(t.untyped_storage()), out)
    return map_tensors(
        lambda t: on_gpu[id(t)] if id(t) in on_gpu else MockGpuTensor(t, target), out
    )


def _count_allocation(storage):
    memory["in use"] += storage.nbytes()
    memory["peak"] = max(memory["peak"], memory["in use"])
    weakref.finalize(storage, memory.subtract, {"in use": storage.nbytes()})


def _check_and_count_waits(name, arguments, options, target, devices, on_host):
    """Raise the errors that CUDA would raise for this operation, and count its waits."""
    if name in ("_to_copy", "copy_"):
        source = arguments[name == "copy_"]
        is_queued = options.get("non_blocking") or (name == "copy_" and arguments[2:] == (True,))
        is_number = name == "copy_" and not source.ndim
        counts["waits"] += (
            target == HOST if isinstance(source, MockGpuTensor) else not (is_queued or is_number)
        )
    elif name in _INDEXING:
        values = arguments[2:3]
        if not isinstance(arguments[0], MockGpuTensor) or any(
            t is v and v.ndim for v in values for t in on_host
        ):
            raise RuntimeError(f"{name} mixes devices")
        indices = (index for index in arguments[1] if index is not None)
        counts["waits"] += sum(
            i.dtype == torch.bool or not isinstance(i, MockGpuTensor) for i in indices
        )
    elif len(devices) > 1 or any(
        t.ndim or (name[-1] == "_" and t is arguments[0]) for t in on_host
    ):
        raise RuntimeError(f"{name} mixes devices")
    if name in ("mm", "mv", "bmm", "dot", "addmm") and not arguments[0].is_floating_point():
        raise RuntimeError(f"CUDA has no {name} for integers")
    counts["waits"] += name in _WAITING or (
        name == "repeat_interleave" and not options.get("output_size")
    )


@contextmanager
def _dispatching():
    before = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)
    try:
        with _MockGpuMode():
            yield
    finally:
        torch._C._set_only_lift_cpu_tensors(before)


@contextmanager
def two_gpus(monkeypatch):
    """Simulate two GPUs and yield the second, which is current, to expose a hard-coded index 0."""
    for name, value in {
        "_lazy_init": None,
        "is_available": True,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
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

    def run(thread, original=threading.Thread.run):  # a dispatch mode is thread-local
        with _dispatching():
            original(thread)

    monkeypatch.setattr(threading.Thread, "run", run)
    with _dispatching():
        yield torch.device("cuda", 1)
