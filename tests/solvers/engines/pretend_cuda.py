"""A pretend GPU: values stay on the CPU, but tensors obey CUDA's rules about where they live."""

import time
from collections import defaultdict
from contextlib import contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchswarm.runtime import devices, graphs
from torchswarm.solvers.search import engines

GPU = torch.device("cuda", 1)  # not the default one, so that a forgotten index shows
READS = {"item", "tolist", "nonzero", "equal", "__bool__", "__int__", "__float__", "__index__"}
TAKE_HOST_SCALARS = {"add", "sub", "mul", "div", "truediv", "rshift", "bitwise_and", "where"}
TAKE_ONLY_A_SHAPE = {"expand_as", "view_as"}
PRODUCTS = {"matmul", "mm", "bmm", "baddbmm", "addmm", "einsum"}


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def is_pinned(tensor):
    return getattr(tensor.untyped_storage(), "pinned", False)


def launches(func, given, result):
    """Whether a call writes memory: that of a new tensor, or in place."""
    known = {id(tensor.untyped_storage()) for tensor in given}
    name = func.__name__
    in_place = name.startswith(("__i", "__set")) or (name.endswith("_") and name[0] != "_")
    made = [tensor for tensor in tensors_in(result) if id(tensor.untyped_storage()) not in known]
    return (in_place or bool(made)) and "empty" not in name


def tensors_in(*values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (tuple, list, dict)):
            found += tensors_in(*(value.values() if isinstance(value, dict) else value))
    return found


class PretendCuda(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits = []  # operations for which the host would wait on the device
        self.operations = 0  # that the host would launch there. A view is none, and a replay one
        self.launches = 0  # of the Triton kernel
        self.seconds = 0.0  # that the CPU spent on its behalf
        self.pretence = 0.0  # seconds that pretending took, which are neither its nor the host's
        self.graphs = []
        self.recording = None
        self.free = 2**30
        self.current, self.stream = torch.device("cuda", 0), "own"

    def __torch_function__(self, func, types, args=(), kwargs=None):
        start = time.perf_counter()  # entering `pretending` takes as long as a small operation
        result = self._call(func, args, kwargs)
        self.pretence += time.perf_counter() - start
        return result

    def _call(self, func, args, kwargs):
        kwargs, name = dict(kwargs or {}), func.__name__.strip("_")
        given = tensors_in(args, kwargs)
        if name in TAKE_ONLY_A_SHAPE:
            given = given[:1]
        there = any(map(on_gpu, given))
        if name == "get" and there:
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            found = answers.get(func.__self__.__name__, func(*args))
            if self.recording and isinstance(found, Tensor):  # a view, such as .mT
                self.recording.calls.append((func, args, {}, found, torch.is_grad_enabled()))
            return found
        if name == "pin_memory":
            result = args[0].clone()
            result.untyped_storage().pinned = True
            return result
        # A copy can be queued from pinned memory, or into what PyTorch pins for it.
        queued = kwargs.pop("non_blocking", False) and (there or is_pinned(args[0]))
        if name in ("to", "cpu"):
            target, dtype = (
                self._destination(*args[1:], **kwargs) if name == "to" else ("cpu", None)
            )
            name, func, args, kwargs = "to", Tensor.to, args[:1], {"dtype": dtype, "device": target}
            given, there = args, on_gpu(args[0])
        goal = there
        if (device := kwargs.pop("device", None)) is not None:
            goal = torch.device(device).type == "cuda"
            assert not goal or torch.device(device) in self._names(), f"{name} strayed to {device}"
        if there and name != "to":
            self._check(name, args, given)
        if there and func.__name__ in READS:
            self._wait(name)
        copies = name in ("to", "tensor", "as_tensor", "new_tensor")
        if copies and not queued and (goal != there or (goal and name == "new_tensor")):
            self._wait(name)
        if self.recording:
            self.recording.save(given)
        with nullcontext() if self.recording else self.working(on_host=not (goal or there)):
            result = func(*args, **kwargs)
            if copies and goal != there:
                result = result.clone()
        if (goal or there) and not self.recording:
            self.operations += launches(func, given, result) or "out" in kwargs
        if name != "copy":
            for tensor in tensors_in(result) if goal else ():
                tensor.untyped_storage().on_gpu = True
        if self.recording:
            self.recording.calls.append((func, args, kwargs, result, torch.is_grad_enabled()))
        return result

    def _names(self):
        return (GPU, torch.device("cuda")) if self.current == GPU else (GPU,)

    def _destination(self, *args, device=None, dtype=None):
        for each in args:
            if isinstance(each, Tensor):
                device, dtype = GPU if on_gpu(each) else "cpu", each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif each is not None:
                device = each
        return device, dtype

    def _check(self, name, args, given):
        strays = [tensor for tensor in given if not on_gpu(tensor)]
        if name == "array":
            raise TypeError(f"can't convert {GPU} device type tensor to numpy")
        assert name != "numpy", "a CUDA tensor was read as a NumPy array"
        assert name not in PRODUCTS or given[0].is_floating_point(), "CUDA has no integer product"
        if name in ("getitem", "setitem"):
            index = tensors_in(args[1])
            fancy = index or isinstance(args[1], list)
            assert on_gpu(args[0]) or not any(map(on_gpu, index)), "CUDA index in a CPU tensor"
            for value in tensors_in(args[2:]):
                assert not (fancy and value.ndim) or on_gpu(value) == on_gpu(args[0]), "mixed put"
            if strays or any(each.dtype == torch.bool or not each.ndim for each in index):
                self._wait(name)
        elif name == "copy" and strays:
            self._wait(name)
        else:
            strays = [each for each in strays if each.ndim or name not in TAKE_HOST_SCALARS]
            assert not strays, f"{name} mixes tensors on {GPU} and cpu"

    def _wait(self, name):
        if self.recording:
            raise RuntimeError(f"{name}: operation not permitted when stream is capturing")
        self.waits.append(name)

    @contextmanager
    def pretending(self):
        start = time.perf_counter()
        yield
        self.pretence += time.perf_counter() - start

    @contextmanager
    def working(self, on_host=False):
        """Real work, in the midst of `pretending`."""
        start = time.perf_counter()
        yield
        spent = time.perf_counter() - start
        self.pretence -= spent
        self.seconds += 0 if on_host else spent

    @contextmanager
    def using(self, name, value):
        before = getattr(self, name)
        setattr(self, name, value)
        try:
            yield
        finally:
            setattr(self, name, before)

    @contextmanager
    def record(self, graph, stream, capture_error_mode):
        assert self.current == GPU and self.stream is stream
        self._wait("record")
        try:
            with self.using("recording", graph):
                yield
        finally:
            graph.undo()
        if graph.calls:
            self.graphs.append(graph)


class Graph:
    """Like CUDA's: recording changes no tensor, and a replay runs no Python of the caller's."""

    def __init__(self, gpu):
        self.gpu = gpu
        self.calls, self.saved, self.replays = [], {}, 0

    def save(self, tensors):
        for storage in (tensor.untyped_storage() for tensor in tensors):
            if id(storage) not in self.saved:
                self.saved[id(storage)] = storage, storage.clone()

    def undo(self):
        with torch._C.DisableTorchFunction(), self.gpu.pretending():
            for storage, contents in self.saved.values():
                storage.copy_(contents)

    def replay(self):
        self.replays, fresh = self.replays + 1, {}
        self.gpu.operations += 1
        with torch._C.DisableTorchFunction(), self.gpu.pretending():
            for func, args, kwargs, result, tracks in self.calls:
                args, kwargs = tree_map_only(Tensor, lambda t: fresh.get(id(t), t), (args, kwargs))
                with torch.set_grad_enabled(tracks), self.gpu.working():
                    made = func(*args, **kwargs)
                made = tensors_in(made)
                fresh.update(zip(map(id, tensors_in(result)), made, strict=True))


@contextmanager
def pretend_cuda(monkeypatch, *, triton=False, is_current=False):
    """`is_current` makes it the GPU that `device=None` finds."""
    gpu = PretendCuda()
    if is_current:
        gpu.current = GPU

    def stream(device=None):
        return SimpleNamespace(wait_stream=lambda other: None, synchronize=lambda: gpu._wait("all"))

    stand_ins = {
        "is_available": lambda: True,
        "device_count": lambda: 2,
        "mem_get_info": lambda device: (gpu.free, 2**34),
        "memory_reserved": lambda device: 0,
        "memory_allocated": lambda device: 0,
        "device": lambda it: gpu.using("current", gpu.current if it.index is None else it),
        "device_of": lambda tensor: gpu.using("current", tensor.device),
        "stream": lambda stream: gpu.using("stream", stream),
        "current_stream": stream,
        "CUDAGraph": lambda: Graph(gpu),
        "graph": gpu.record,
    }
    with monkeypatch.context() as patch:
        for name, stand_in in stand_ins.items():
            patch.setattr(torch.cuda, name, stand_in)
        patch.setattr(torch.backends.cuda, "is_built", lambda: True)
        patch.setattr(devices, "_probe", lambda device: None)
        for name in ("_fault", "_warn_once"):
            patch.setattr(devices, name, cache(getattr(devices, name).__wrapped__))
        patch.setattr(graphs, "_side_stream", stream)
        patch.setattr(graphs, "_refused", set())
        patch.setattr(engines, "_distrusted", set())
        patch.setattr(engines, "find_spec", lambda name: triton)
        with gpu:
            yield gpu


def pretend_triton(monkeypatch, gpu):
    """The engine's own code runs, but its launch is counted and then done by the CPU's kernel."""
    from torchswarm.solvers.search.engines import numba_engine, trial, triton_engine, triton_kernel

    def run(space, swarm, seeds, trace, real=triton_engine.run):
        result = real(space, swarm, seeds, trace)
        gpu.operations += 1
        gpu.launches += 1
        with torch._C.DisableTorchFunction(), gpu.pretending(), gpu.working():
            found = numba_engine.run(space, swarm, seeds, trace)
            for target, source in zip(tensors_in(vars(result)), vars(found).values(), strict=False):
                target.copy_(source)
        return result

    monkeypatch.setattr(triton_kernel, "run", defaultdict(lambda: lambda *args, **kwargs: None))
    monkeypatch.setattr(triton_engine, "run", run)
    monkeypatch.setattr(trial, "fault", cache(trial.fault.__wrapped__))
