"""Results of slow Python functions of ``pm.Data``, remembered where compiled code can read them.

`set_data` has no hook, so the graph must look at the data on every evaluation. Compiled code finds
the result in a hash table, and calls back into Python only for values it has not met.
"""

import ctypes
import traceback
from collections import deque
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.gaussian import tables
from pymc_qacorr.gaussian.normalizer import default_log_normalizers
from pymc_qacorr.geometry.kernels.compilation import (
    by_reference,
    jit,
    link,
    pointer_to,
    shared_address,
)
from pymc_qacorr.geometry.kernels.frame import tangent_at
from pymc_qacorr.geometry.kernels.linalg import copy, fill
from pymc_qacorr.geometry.kernels.runtime import kernel
from pymc_qacorr.inputs.numbers import largest_sigma

_NORMALIZER, _TABLE = 0, 1
_N_SLOTS = 65_521
# A record is [kind, p, number, center..., result...], and never changes once it is in a slot.
_HEADER = 3
_slots = np.zeros(_N_SLOTS)  # Addresses, which float64 holds exactly.
_records: dict[int, Array] = {}
_retired: deque[Array] = deque(maxlen=1024)  # Another thread may still be reading these.


def _normalizer_record(center: Array, sigma: float) -> Array:
    """log Z and its gradients for σ and the factor, by the paper's score identities."""
    p = len(center)
    if not (np.isfinite(center).all() and 0 < sigma <= largest_sigma(center)):
        return np.full(2 + p * p, np.nan)
    value, squares, drift = default_log_normalizers(center, np.asarray(sigma))
    whitened = 2 * tangent_at(center, drift) / sigma**2
    return np.r_[value, squares / sigma**3, np.tril(np.linalg.solve(center.T, whitened)).ravel()]


def _table_record(center: Array, n_nodes: float) -> Array:
    if not np.isfinite(center).all():
        return np.full(tables.TABLE_SIZE, np.nan)
    return tables.sigma_table(center, int(n_nodes))


_FUNCTIONS: dict[int, Callable[[Array, float], Array]] = {
    _NORMALIZER: _normalizer_record,
    _TABLE: _table_record,
}


@lru_cache(maxsize=64)
def _batch(
    kind: int, centers: bytes, shape: tuple[int, ...], numbers: bytes, own: tuple[int, ...]
) -> Array:
    function = np.vectorize(_FUNCTIONS[kind], signature="(p,p),()->(k)", otypes=[float])
    return function(np.frombuffer(centers).reshape(shape), np.frombuffer(numbers).reshape(own))


def _results(kind: int, center: Array, number: Array) -> Array:
    return _batch(kind, center.tobytes(), center.shape, number.tobytes(), number.shape)


def fixed_normalizer_in_python(center: Array, sigma: Array) -> tuple[Array, Array, Array]:
    rows = _results(_NORMALIZER, center, sigma)
    center_bar = rows[..., 2:].reshape(*rows.shape[:-1], *center.shape[-2:])
    return rows[..., 0].copy(), center_bar.copy(), rows[..., 1].copy()


def sigma_table_in_python(center: Array, n_nodes: Array) -> Array:
    return _results(_TABLE, center, n_nodes).copy()


def _view(address: int, size: int) -> Array:
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(ctypes.c_double)), (size,))


@ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)
def _on_miss(slot: int, kind: int, p: int, center_at: int, number_at: int, out_at: int) -> None:
    center, number = _view(center_at, p * p).reshape(p, p).copy(), float(_view(number_at, 1)[0])
    try:
        result = _FUNCTIONS[kind](center, number)
    except Exception:  # Nothing can be raised through compiled code; the NaN left there can.
        traceback.print_exc()
        return
    _view(out_at, len(result))[:] = result
    record = np.r_[kind, p, number, center.ravel(), result]
    if slot in _records:
        _retired.append(_records[slot])
    _records[slot], _slots[slot] = record, record.ctypes.data


_ask_python = link("qacorr_memo_miss", ctypes.cast(_on_miss, ctypes.c_void_p).value or 0, 6)
_slots_address = shared_address("qacorr_memo_slots", _slots.ctypes.data)


@jit
def _holds(record: Array, kind: int, center: Array, number: float) -> bool:
    p = center.shape[0]
    same = record[0] == kind and record[1] == p and record[2] == number
    for i in range(p * p if same else 0):
        same &= record[_HEADER + i] == center[i // p, i % p]
    return same


@jit
def _recall(kind: int, center: Array, number: float, out: Array) -> None:
    fill(out, np.nan)
    p, fingerprint = center.shape[0], number + kind
    for i in range(p):
        for j in range(i):
            fingerprint += center[i, j] / (1.7 + i * p + j)
    if not abs(fingerprint) < 1e6:
        return
    slot = int(abs(fingerprint) * 1e12) % _N_SLOTS
    address = int(pointer_to(_slots_address())[slot])
    if address != 0 and _holds(pointer_to(address), kind, center, number):
        for i in range(out.size):
            out[i] = pointer_to(address)[_HEADER + p * p + i]
        return
    _ask_python(slot, kind, p, center.ctypes.data, by_reference(number), out.ctypes.data)


@kernel("(p,p),()->(),(p,p),()")
def fixed_normalizer(
    center: Array, sigma: float, value: Array, center_bar: Array, sigma_bar: Array
) -> None:
    result = np.empty(2 + center.size)
    _recall(_NORMALIZER, center, sigma, result)
    value[0], sigma_bar[0] = result[0], result[1]
    copy(result[2:], center_bar)


@kernel(f"(p,p),()->({tables.TABLE_SIZE})")
def sigma_table(center: Array, n_nodes: float, table: Array) -> None:
    _recall(_TABLE, center, n_nodes, table)
