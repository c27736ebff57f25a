"""Fitted models of X on disk: a NumPy .npz archive with a JSON header, and no pickle."""

import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from tpcm.data._checks import Array
from tpcm.io import atomic_path
from tpcm.models._base import Model
from tpcm.models._clusters import GenotypeHMM, HaplotypeHMM
from tpcm.models._copula import GaussianCopula
from tpcm.models._discrete import DiscreteHMM
from tpcm.models._gaussian import Gaussian

FORMAT_VERSION = 1
_CLASSES: dict[str, type[Model]] = {
    cls.__name__: cls for cls in (DiscreteHMM, HaplotypeHMM, GenotypeHMM, Gaussian, GaussianCopula)
}
# What a fit reports about itself, beside the parameters.
_REPORTS = ("n_iter_", "log_likelihoods_", "penalty_", "feature_names_in_")
_MAX_COMPRESSION = 1000  # about the most that a zip archive can reach


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    raise TypeError(f"{value!r} cannot be saved; use text or numbers as category labels and settings")


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model of X to a file, atomically. Every later release of tpcm reads it.

    Parameters
    ----------
    model : model of X
        One of tpcm's five.
    path : path
        The file, which is replaced if it exists.
    """
    if _CLASSES.get(type(model).__name__) is not type(model):
        raise TypeError(f"only {', '.join(_CLASSES)} can be saved, not {type(model).__name__}")
    model._check_fitted()
    header = {
        "format": "tpcm-model",
        "version": FORMAT_VERSION,
        "class": type(model).__name__,
        "settings": model.get_params(),
        "levels": model._levels,
        "reports": {name: getattr(model, name) for name in _REPORTS if hasattr(model, name)},
    }
    text = json.dumps(header, default=_plain)
    arrays: dict[str, Any] = {"header": np.frombuffer(text.encode(), dtype=np.uint8), **model._state()}
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)


def _read_arrays(path: Path) -> dict[str, Array]:
    """Like numpy.load, but no size that the file claims is believed before it is checked."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if entry.file_size > _MAX_COMPRESSION * path.stat().st_size:
                raise ValueError(f"{entry.filename} claims an impossible size")
            stream = io.BytesIO(archive.read(entry))
            is_old = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
            claimed = math.prod(shape) * dtype.itemsize
            if dtype.kind not in "iuf" or claimed != entry.file_size - stream.tell():
                raise ValueError(f"{entry.filename} is not an array of numbers of the size that it claims")
            stream.seek(0)
            arrays[entry.filename.removesuffix(".npy")] = npy.read_array(stream, allow_pickle=False)
    return arrays


def _build(header: dict[str, Any], arrays: dict[str, Array]) -> Model:
    model = _CLASSES[header["class"]](**header["settings"])
    model._restore(**arrays)
    model._levels = header["levels"]
    for name in _REPORTS:
        if name in header["reports"]:
            value = header["reports"][name]
            kind = object if name == "feature_names_in_" else np.float64
            setattr(model, name, np.array(value, dtype=kind) if isinstance(value, list) else value)
    for columns in (model._levels, getattr(model, "feature_names_in_", None)):
        if columns is not None and len(columns) != model.n_features_in_:
            raise ValueError("its names and levels do not match its columns")
    return model


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save_model` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    model of X
        Fitted, and of the class that was saved.
    """
    file = Path(path)
    file.open("rb").close()
    # Damage shows as a dozen kinds of exception from zipfile, zlib, json and NumPy.
    try:
        arrays = _read_arrays(file)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != "tpcm-model":
            raise ValueError("its header names another format")
        if header["version"] == FORMAT_VERSION:
            return _build(header, arrays)
    except Exception as error:
        raise ValueError(
            f"{file} is damaged, or is not a model from tpcm.save_model ({type(error).__name__}: {error}); "
            "save the model again"
        ) from error
    raise ValueError(
        f"{file} has format version {header['version']!r}, but this tpcm reads version {FORMAT_VERSION}; upgrade tpcm"
    )
