"""MATLAB's binary `.mat` files, as the same values that a `.m` file gives."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from cases.errors import MAX_NESTING, InputError


def load(data: bytes, source: str) -> dict[str, Any]:
    """The case in a file that holds it as one struct, or as separate tables."""
    from scipy.io import loadmat

    try:
        raw = loadmat(io.BytesIO(data))
        content = {name: _plain(value, 0) for name, value in raw.items() if not name.startswith("__")}
    except NotImplementedError as error:
        raise InputError(source, None, "version 7.3 files are not read: save it with `save -v7`") from error
    except Exception as error:  # SciPy reports a damaged file through many kinds of exception.
        raise InputError(source, None, f"not a readable .mat file ({error})") from error
    candidates = [content.get("mpc"), content, *content.values()]
    for case in candidates:
        if isinstance(case, dict) and "bus" in case:
            return case
    raise InputError(source, None, "holds no MATPOWER case: there is no struct with a field `bus`")


def _plain(value: Any, depth: int) -> Any:
    if depth > MAX_NESTING:
        raise ValueError("it is nested too deeply")
    if hasattr(value, "toarray"):
        return value.toarray()
    if value.dtype.names:
        return {name: _plain(value.flat[0][name], depth + 1) for name in value.dtype.names} if value.size else {}
    if value.dtype.kind == "U":
        return "".join(value.tolist()) if value.size < 2 else [[line] for line in value.tolist()]
    if value.dtype == object:
        return [[_plain(cell, depth + 1) for cell in row] for row in value]
    return value.real.astype(float)


def dump(case: Mapping[str, Any]) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, {"mpc": _storable(dict(case))}, long_field_names=True)
    return buffer.getvalue()


def _storable(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _storable(inner) for name, inner in value.items()}
    if isinstance(value, list):
        cells = np.full((len(value), max(map(len, value), default=0)), "", dtype=object)
        for i, row in enumerate(value):
            for j, cell in enumerate(row):
                cells[i, j] = _storable(cell)
        return cells
    return value
