"""What a report of a fault needs to say about the machine."""

import platform
from importlib import metadata

import torch

import torchswarm

_PACKAGES = ("numpy", "pandas", "numba", "llvmlite", "triton", "distributed")


def versions() -> dict[str, str]:
    found = {
        "torchswarm": torchswarm.__version__,
        "Python": platform.python_version(),
        "torch": str(torch.__version__),
        **{name: _installed(name) for name in _PACKAGES},
        "system": f"{platform.system()} {platform.machine()}",
        "CPU": f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads",
        "CUDA": torch.version.cuda or "none",
    }
    for index in range(torch.cuda.device_count()):
        try:
            gpu = torch.cuda.get_device_properties(index)
            about = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        except RuntimeError as error:  # a driver that is too old, for one
            about = str(error)
        found[f"cuda:{index}"] = about
    return found


def _installed(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "none"
