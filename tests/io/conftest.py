import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

FILES = Path(__file__).parents[1] / "data" / "files"


def _octave_text(name, value):
    if isinstance(value, dict):
        fields = "".join(_octave_text(*field) for field in value.items())
        return f"# name: {name}\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}\n"
    if isinstance(value, list):
        items = "".join(_octave_text("<cell-element>", item) for item in value)
        return f"# name: {name}\n# type: cell\n# rows: 1\n# columns: {len(value)}\n{items}\n"
    sparse = scipy.sparse.issparse(value)
    value = value.toarray() if sparse else np.atleast_2d(value)
    kind = "float " * (value.dtype.char in "fF") + "complex " * np.iscomplexobj(value) + "matrix"

    def show(number):
        return f"({number.real:.17g},{number.imag:.17g})" if np.iscomplexobj(value) else f"{number:.17g}"

    if sparse:
        entries = "".join(f"{r + 1} {c + 1} {show(value[r, c])}\n" for c, r in np.argwhere(value.T))
        sizes = f"# nnz: {np.count_nonzero(value)}\n# rows: {value.shape[0]}\n# columns: {value.shape[1]}"
        return f"# name: {name}\n# type: sparse {kind}\n{sizes}\n{entries}\n\n"
    numbers = "".join(f" {show(number)}\n" for number in value.ravel(order="F"))
    shape = " ".join(map(str, value.shape))
    return f"# name: {name}\n# type: {kind}\n# ndims: {value.ndim}\n {shape}\n{numbers}\n"


def _pairs(value):
    if not np.iscomplexobj(value):
        return value
    return np.ascontiguousarray(value).view([("real", value.real.dtype), ("imag", value.real.dtype)])


def _hdf5_node(group, name, value):
    """`value` in the layout of MATLAB's -v7.3."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field in value.items():
            _hdf5_node(node, *field)
    elif isinstance(value, list):
        store = group.file.require_group("#refs#")
        references = [[_hdf5_node(store, str(len(store)), item).ref] for item in value]
        node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    elif scipy.sparse.issparse(value):
        node, kind, value = group.create_group(name), "double", value.tocsc()
        node.update(data=_pairs(value.data), ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    else:
        value = np.atleast_2d(value)
        compression = "gzip" if 20 < value.size < 10_000 else None
        node = group.create_dataset(name, data=_pairs(value.T), compression=compression)
        kind = "single" if value.dtype.char in "fF" else "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _scipy_value(value):
    if isinstance(value, dict):
        return {name: _scipy_value(field) for name, field in value.items()}
    if not isinstance(value, list):
        return value
    cell = np.empty(len(value), object)
    for index, item in enumerate(value):
        cell[index] = item
    return cell


def _tensors(value):
    if isinstance(value, dict):
        return {name: _tensors(field) for name, field in value.items()}
    if isinstance(value, list):
        return [_tensors(item) for item in value]
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value


@pytest.fixture(scope="session")
def files():
    return FILES


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """`save(format, **variables)` writes a file and returns its path. Dicts are structs, lists are cells."""
    folder = tmp_path_factory.mktemp("saved")

    def write(kind, /, **variables):
        path = folder / f"capture.{'npz' if kind.startswith('npz') else 'mat'}"
        if kind.startswith("npz"):
            (np.savez if kind == "npz" else np.savez_compressed)(path, **variables)
        elif kind == "torch":
            torch.save(_tensors(variables), path)
        elif kind in ("v6", "v7"):
            scipy.io.savemat(path, _scipy_value(variables), do_compression=kind == "v7")
        elif kind == "v7.3":
            with h5py.File(path, "w", userblock_size=512) as file:
                for variable in variables.items():
                    _hdf5_node(file, *variable)
            with open(path, "rb+") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        else:
            text = "".join(_octave_text(*variable) for variable in variables.items()).encode()
            path.write_bytes(gzip.compress(text, mtime=0) if kind == "text.gz" else text)
        return path

    return write


@pytest.fixture(scope="session")
def mutate():
    """`mutate(data, rng)` cuts, overwrites, drops or repeats some of the bytes."""

    def damage(data, rng):
        data, at, kind = bytearray(data), int(rng.integers(len(data))), rng.integers(6)
        if kind == 0:
            del data[at:]
        elif kind == 1:
            data[at] ^= 1 << int(rng.integers(8))
        elif kind == 2:
            data[at : at + 4] = [b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4), b"9999"][rng.integers(4)]
        elif kind == 3:
            del data[at : at + int(rng.integers(1, 40))]
        elif kind == 4:
            data[at:at] = data[int(rng.integers(len(data))) :][:40]
        else:
            for position in rng.integers(len(data), size=4):
                data[position] = rng.integers(256)
        return bytes(data)

    return damage
