"""The build's configuration."""

import platform
from pathlib import Path

from tpcm import _core
from tpcm.runtime._extras import version_of
from tpcm.runtime._threads import n_threads


def describe_config() -> str:
    info = _core.build_info()
    available = ", ".join(simd.name for simd in info.simd_available)
    lines = {
        "tpcm": version_of("tpcm"),
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "compiler": info.compiler,
        "eigen": info.eigen,
        "openmp": info.openmp or "off",
        "threads": n_threads(None),
        "simd": f"{info.simd.name} (this CPU runs: {available})",
        **{name: version_of(name) for name in ("numpy", "scipy", "scikit-learn")},
    }
    return "\n".join(f"{name + ':':14}{value}" for name, value in lines.items())


def show_config() -> None:
    """Print the versions, the compiler, the thread count and the instruction set in use."""
    print(describe_config())


def get_include() -> str:
    """Find the C++ headers of `tpcm::core`.

    Returns
    -------
    str
        Their folder.
    """
    return str(Path(_core.__file__).parent / "include")


def get_cmake_dir() -> str:
    """Find the CMake package of `tpcm::core`.

    Returns
    -------
    str
        The folder to pass as `tpcm_DIR`.
    """
    return str(Path(_core.__file__).parent / "lib" / "cmake" / "tpcm")
