"""Arrays in files. Nothing is unpickled, and an output is replaced only by a complete one."""

import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from combdiff.cli import cluster
from combdiff.errors import CombdiffError, optional
from combdiff.runtime.libraries import library_of

_HDF5 = (".h5", ".hdf5")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_PICKLED = "it holds something other than arrays of numbers, and pickled data is never loaded"
# An array in HDF5 or Zarr that is no larger is read whole, and needs no Dask.
_BLOCK_BYTES = 1 << 26


def arguments_in(sources: Sequence[str], names: Collection[str], lazily: bool = False) -> dict[str, Any]:
    """Reads files of arrays by name, and `NAME=FILE` for one array. Later sources take precedence."""
    arguments: dict[str, Any] = {}
    for source in sources:
        name, equals, file = source.partition("=")
        if os.path.exists(source) or not equals:
            name, file = Path(source).stem, source
        try:
            arguments |= _read(Path(file).absolute(), name, names, lazily)
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error) as error:
            reason = getattr(error, "strerror", None) or str(error)
            reason = _PICKLED if "pickle" in reason else reason
            raise CombdiffError(f"cannot read {file}: {reason}") from None
    return {key: value for key, value in arguments.items() if key in names}


def _read(path: Path, name: str, names: Collection[str], lazily: bool) -> dict[str, Any]:
    """Reads the arrays of a file. If it holds a single one, that is called `name`."""
    if path.is_dir():
        if not any((path / mark).exists() for mark in _ZARR_MARKS):
            raise ValueError("it is a directory, but no Zarr store")
        store = optional("zarr", "dask").open(str(path), mode="r")
        found = (
            {name: store} if hasattr(store, "shape") else {key: store[key] for key in names if key in store}
        )
        for array in found.values():
            described = array.metadata.to_dict()
            if "pickle" in str([described.get(key) for key in ("filters", "compressor", "codecs")]).lower():
                raise ValueError(_PICKLED)
        return {key: _loaded(key, array, lazily) for key, array in found.items()}
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"\x89HDF") or path.suffix.lower() in _HDF5:
        with optional("h5py", "dask").File(path, "r") as file:
            return {key: _loaded(key, _Dataset(path, key), lazily) for key in names if key in file}
    if start == b"\x93NUMPY":
        return {name: _spread(np.load(path, allow_pickle=False), lazily)}
    if not start.startswith(b"PK"):
        raise ValueError("it is not a .npz, .npy or HDF5 file")
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return {key: _spread(archive[key], lazily) for key in names if key in archive}


class _Dataset:
    """An HDF5 dataset that can be sent to a worker, since it opens its file for each read."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        with optional("h5py", "dask").File(path, "r") as file:
            if getattr(file[name], "shape", None) is None:
                raise ValueError(f"`{name}` is not an array")
            self.shape, self.dtype, self.chunks = file[name].shape, file[name].dtype, file[name].chunks
        self.ndim = len(self.shape)

    def __getitem__(self, places: Any) -> Any:
        with optional("h5py", "dask").File(self.path, "r") as file:
            return file[self.name][places]


def _loaded(name: str, array: Any, lazily: bool) -> Any:
    if not hasattr(array, "dtype") or array.dtype.kind not in "biufc":
        raise ValueError(f"`{name}` is not an array of numbers")
    size = int(np.prod(array.shape)) * array.dtype.itemsize
    if not array.shape or not size or (size <= _BLOCK_BYTES and not lazily):
        return np.asarray(array[...])
    dask_array = optional("dask.array", "dask")
    # Blocks are whole multiples of the file's own.
    chunks = dask_array.core.normalize_chunks(
        "auto", array.shape, _BLOCK_BYTES // 2, array.dtype, array.chunks
    )
    return dask_array.from_array(
        array, chunks, name=False, inline_array=True, meta=np.empty((0,) * len(array.shape), array.dtype)
    )


def _spread(array: Any, lazily: bool) -> Any:
    is_wanted = lazily and np.ndim(array) and array.size and array.dtype.kind in "fc"
    return optional("dask.array", "dask").from_array(array) if is_wanted else array


def check_output(output: str | None, inputs: Sequence[str]) -> None:
    """Refuses now what would fail, or destroy something, after the work is done."""
    if output is None:
        return
    path = Path(output)
    if not path.absolute().parent.is_dir():
        raise CombdiffError(f"cannot write {output}: there is no directory {path.parent}")
    if path.is_dir() and not (
        path.suffix.lower() == ".zarr" and any((path / m).exists() for m in _ZARR_MARKS)
    ):
        raise CombdiffError(f"cannot write {output}: it is a directory")
    for source in (Path(file) for text in inputs for file in (text, text.partition("=")[2]) if file):
        if (
            path.exists()
            and source.exists()
            and (path.samefile(source) or path.resolve() in source.resolve().parents)
        ):
            raise CombdiffError(f"cannot write {output}: it is an input too")


@contextmanager
def replacing(output: str) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `output` only if nothing is raised."""
    try:
        if os.path.exists(output) and not (os.path.isfile(output) or os.path.isdir(output)):
            yield Path(output)  # a device or a pipe
            return
        path = Path(output).resolve()
        with tempfile.TemporaryDirectory(prefix=".combdiff-", dir=path.parent) as directory:
            new, old = Path(directory, f"new{path.suffix}"), Path(directory, "old")
            yield new
            if path.exists():
                shutil.copymode(path, new)
            if new.is_dir() and path.exists():
                path.rename(old)
            try:
                new.replace(path)
            except BaseException:
                if old.exists():
                    old.rename(path)
                raise
    except OSError as error:
        raise CombdiffError(f"cannot write {output}: {error.strerror or error}") from None


def save(output: str, arrays: Mapping[str, Any]) -> None:
    """Writes arrays in the format that the suffix names, by default `.npz`. Only Zarr takes Dask arrays."""
    suffix = Path(output).suffix.lower()
    if suffix == ".npy" and len(arrays) > 1:
        raise CombdiffError(f"a .npy file holds one array, but there are {len(arrays)} results; use .npz")
    with replacing(output) as path:
        if suffix == ".zarr":
            _save_zarr(path, arrays)
        elif suffix in _HDF5:
            with optional("h5py", "dask").File(path, "w") as file:
                file.update(arrays)
        elif suffix == ".npy":
            with path.open("wb") as file:
                np.save(file, *arrays.values())
        else:
            # np.savez would take a result called `file` for its own argument.
            with zipfile.ZipFile(path, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array)


def _save_zarr(path: Path, arrays: Mapping[str, Any]) -> None:
    group, writes = optional("zarr", "dask").open_group(str(path), mode="w"), []
    for name, array in arrays.items():
        if library_of(array) is None:
            group.create_array(name, data=np.asarray(array))
            continue
        chunks = tuple(max(size, 1) for size in array.chunksize)
        target = group.create_array(name, shape=array.shape, dtype=array.dtype, chunks=chunks)
        writes.append(array.rechunk(chunks).store(target, lock=False, compute=False))
    if writes:
        cluster.computed(writes, next(iter(arrays)))
