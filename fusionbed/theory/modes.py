"""The plant's modes that do not die out, which sensors see them, and which noise drives them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..model.arrays import Bools, Floats

Basis: TypeAlias = NDArray[Any]
"""Orthonormal columns, real or complex."""

ROUNDING = 1e-11
"""A modulus this close to 1 counts as 1."""

_CLUSTER = 1e-3  # rounding splits an eigenvalue of a k×k Jordan block by about 1e-16^(1/k)
_MOST_ORDERS = 12


class Mode(NamedTuple):
    """An eigenvalue's modulus, how often it occurs, and its eigenvectors."""

    modulus: float
    count_in_A: int
    vectors: Basis


def lasting_modes(A: Floats) -> list[Mode]:
    """The modes on or outside the unit circle, largest first."""
    values, vectors = np.linalg.eig(A)
    left = [int(index) for index in np.flatnonzero(np.abs(values) >= 1.0 - _CLUSTER)]
    modes = []
    while left:
        for width in (_CLUSTER, 1e-5, 1e-7, 1e-12):
            near = [i for i in left if abs(values[i] - values[left[0]]) <= width * abs(values[left[0]])]
            centre = values[near].mean()
            space = vectors[:, near] if len(near) == 1 else _eigenspace(A, centre)
            if space.shape[1]:
                break
        else:
            near, centre, space = left[:1], values[left[0]], vectors[:, left[:1]]
        modulus = 1.0 if abs(abs(centre) - 1.0) <= ROUNDING else float(abs(centre))
        if modulus >= 1.0:
            modes.append(Mode(modulus, len(near), _cleaned(space)))
        left = [i for i in left if i not in near]
    return sorted(modes, key=lambda mode: -mode.modulus)


def entropy(modes: Sequence[Mode]) -> float:
    """The logarithm of the Mahler measure."""
    return float(sum(mode.count_in_A * math.log(mode.modulus) for mode in modes))


def unseen(space: Basis, C: Floats) -> Basis:
    """The part of a space that C maps to zero, judged against the size of the terms that cancel."""
    C = _levelled(C)
    size = np.linalg.norm(np.abs(C) @ np.abs(space), axis=1, keepdims=True)
    return _cleaned(space @ _null_space(C @ space / np.where(size > 0, size, 1.0), 1e-10))


def inside(space: Basis, other: Basis) -> Basis:
    """The part of a space that lies in another."""
    if other.shape[1] == len(other):
        return space
    return _cleaned(space @ _null_space(space - other @ (other.conj().T @ space), 1e-8))


def span(columns: Floats) -> Floats:
    """An orthonormal basis for columns whose lengths may differ widely."""
    lengths = np.abs(columns).max(axis=0)
    if not lengths.any():
        return columns[:, :0]
    U, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    return np.asarray(U[:, sizes > 1e-11])


def support(covariance: Floats) -> Floats:
    """The directions in which a covariance is not zero."""
    scale = np.sqrt(np.diag(covariance))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return np.asarray(np.linalg.qr(scale[:, None] * vectors[:, values > 1e-12])[0])


def reachable(A: Floats, start: Floats) -> Floats:
    """The least subspace that holds an orthonormal `start` and that A maps into itself."""
    basis = new = start
    while new.shape[1] and basis.shape[1] < len(A):
        size = np.linalg.norm(np.abs(A) @ np.abs(new), axis=0)
        new = A @ new / np.where(size > 0, size, 1.0)
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        U, sizes, _ = np.linalg.svd(new, full_matrices=False)
        new = U[:, sizes > 1e-10][:, : len(A) - basis.shape[1]]
        basis = np.hstack([basis, new])
    return basis


def detectable(modes: Sequence[Mode], C: Floats) -> bool:
    return not any(unseen(mode.vectors, C).shape[1] for mode in modes)


def watchers(space: Basis, sensors: Sequence[Floats], weights: Floats) -> Iterator[Bools]:
    """For some directions in an eigenspace, which sensors see that direction.

    The direction with the least total weight is a hard problem once the space has several
    dimensions, so each candidate hides from as many sensors as it can, in some order.
    """
    C = _levelled(np.vstack(sensors))
    starts = np.cumsum([0, *map(len, sensors[:-1])])

    def seeing(part: Basis) -> Bools:
        rows = np.linalg.norm(C @ part, axis=1) > 1e-10 * np.linalg.norm(np.abs(C) @ np.abs(part), axis=1)
        return np.asarray(np.logical_or.reduceat(rows, starts))

    if space.shape[1] == 1:
        yield seeing(space)
        return
    order = [int(i) for i in np.argsort(-weights, kind="stable") if weights[i] > 0]
    work = len(order) * (1 + space.shape[1] ** 2 // 100)
    others = order[: min(_MOST_ORDERS, 500 // max(work, 1))]
    orders = [order]
    for index in others:
        rest = [i for i in order if i != index]
        orders += [[index, *rest], [*rest, index]]
    for candidate in orders:
        part = space
        for index in candidate:
            if part.shape[1] == 1:
                break
            hidden = unseen(part, sensors[index])
            part = hidden if hidden.shape[1] else part
        yield seeing(part[:, :1])


def lasting_part(A: Floats) -> tuple[Floats, Floats]:
    """A basis V of the subspace of the lasting modes, and V' A V. Stability depends on nothing else."""
    from scipy.linalg import schur

    T, V, count = schur(A, output="real", sort=lambda re, im: math.hypot(re, im) >= 1.0 - _CLUSTER)
    return _cleaned(V[:, :count]), T[:count, :count]


def rows_on(V: Floats, C: Floats) -> Floats:
    """The rows of C V at unit length, and zero where all that is left of one is rounding."""
    C = _levelled(C)
    rows = C @ V
    length = np.linalg.norm(rows, axis=1, keepdims=True)
    real = length > 1e-10 * np.linalg.norm(np.abs(C) @ np.abs(V), axis=1, keepdims=True)
    return np.where(real, rows / np.where(real, length, 1.0), 0.0)


def _eigenspace(A: Floats, value: complex) -> Basis:
    shifted = A - (value.real if abs(value.imag) <= 1e-14 * abs(value) else value) * np.eye(len(A))
    return _null_space(shifted, 1e-14 * len(A) * float(np.linalg.norm(A, 2)))


def _null_space(M: Basis, tolerance: float) -> Basis:
    _, sizes, Vh = np.linalg.svd(M, full_matrices=len(M) < M.shape[1])
    return np.asarray(Vh[int((sizes > tolerance).sum()) :].conj().T)


def _levelled(C: Floats) -> Floats:
    """Each row over its largest entry, so that no square overflows or vanishes."""
    largest = np.abs(C).max(axis=1, keepdims=True)
    return np.asarray(C / np.where(largest > 0, largest, 1.0))


def _cleaned(space: Basis) -> Basis:
    return np.where(np.abs(space) < 1e-14, 0.0, space)
