"""A case that MATLAB or Octave saved as a MAT-file."""

import io
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from agent.errors import InputError
from agent.formats.files import read_bytes
from sim_host.feeders.matpower.expressions import MOST_NESTING
from sim_host.feeders.matpower.values import Value

MOST_BYTES = 256 * 2**20  # unpacked
_HEADER_BYTES, _COMPRESSED = 128, 15
_SAVE = "In MATLAB, save it with: save('case.mat', 'mpc', '-v7')."


def load_case(path: Path) -> dict[str, Value]:
    """The fields of the struct `mpc`, or of the only struct that is a case, or else the file's own variables."""
    data = read_bytes(path)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: a MAT-file of version 7.3 is not read. {_SAVE}")
    try:
        if _unpacked_bytes(data) > MOST_BYTES:
            raise InputError(f"{path}: unpacked, it is larger than the limit of {MOST_BYTES // 2**20} MiB. {_SAVE}")
        with warnings.catch_warnings(action="ignore"):
            saved = {name: _value(value) for name, value in loadmat(io.BytesIO(data)).items() if name[:2] != "__"}
    except InputError:
        raise
    except Exception:  # scipy lets through whatever a damaged file causes
        raise InputError(f"{path}: this is damaged, or no MAT-file. {_SAVE}") from None
    cases = {name: value for name, value in saved.items() if isinstance(value, dict) and "bus" in value}
    if "mpc" in cases or len(cases) == 1:
        return cases.get("mpc") or next(iter(cases.values()))
    if cases or "bus" not in saved:
        holds = f"several cases ({', '.join(cases):.200})" if cases else "no struct with baseMVA, bus, gen and branch"
        raise InputError(f"{path}: it holds {holds}. {_SAVE}")
    return saved


def _unpacked_bytes(data: bytes) -> int:
    """As far as is needed to tell whether they pass the limit. Each variable is a type, a length and its bytes."""
    at, total, order = _HEADER_BYTES, 0, "<" if data[126:128] == b"IM" else ">"
    while at + 8 <= len(data) and total <= MOST_BYTES:
        kind, size = struct.unpack_from(f"{order}II", data, at)
        own, at = data[at + 8 : at + 8 + size], at + 8 + size
        total += len(zlib.decompressobj().decompress(own, MOST_BYTES + 1) if kind == _COMPRESSED else own)
    return total


def _value(saved: Any, depth: int = 0) -> Value:
    """What is no text, struct or matrix of real numbers becomes a list, which only shows whether it is empty."""
    if not isinstance(saved, np.ndarray):  # a sparse matrix
        return [""] * bool(saved.shape[0] * saved.shape[1])
    if saved.dtype.names and saved.size == 1 and depth < MOST_NESTING:
        return {name: _value(saved[name].item(), depth + 1) for name in saved.dtype.names}
    if saved.dtype.kind == "U":
        return "".join(saved.ravel().tolist())
    if saved.dtype.kind == "c" and not saved.imag.any():
        saved = saved.real
    return saved.astype(float) if saved.dtype.kind in "buif" and saved.ndim == 2 else [""] * bool(saved.size)
