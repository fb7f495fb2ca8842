"""Finite differences that stay in a box. Each is of all the entries of a vector."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]
STEP_RATIO = 8.0  # between one step and the next that is tried
MOST_SHORTENINGS = 10
AGREEMENT = 1e-3  # the share of a step by which an error in the slope may move the minimizer


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def centre(self, x: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The nearest point with that much room on both sides."""
        return self.clip(Box(self.lower + reach, self.upper - reach).clip(x))


class Parabola(NamedTuple):
    slope: np.ndarray
    curvature: np.ndarray
    rounding: np.ndarray  # what the slope may lose to rounding in the values
    step: np.ndarray  # shorter than was asked for, if the box or the domain is narrow

    @property
    def bend(self) -> np.ndarray:
        """The change in the slope over one step."""
        return self.step * np.abs(self.curvature)

    def shows_curvature(self) -> bool:
        return bool(np.all(self.rounding < AGREEMENT * self.bend))


def parabola(
    f: Function, box: Box, x: np.ndarray, value: np.ndarray, eps: float, i: int, h: float
) -> Parabola:
    """Through f at x and at two more points along variable i, on one side if an edge is near."""
    here, lower, upper = float(x[i]), float(box.lower[i]), float(box.upper[i])

    def fitted(h: float, lower: float = lower, upper: float = upper) -> Parabola:
        offsets = h, -h
        if not lower <= here - h <= here + h <= upper:
            room = max(upper - here, lower - here, key=abs)
            h = min(max(room / 2, -h), h)
            offsets = h, 2 * h
        ends = np.array([x, x])
        ends[:, i] = [min(max(here + offset, lower), upper) for offset in offsets]
        a, b = ends[:, i] - here
        if a == 0 or b == 0 or a == b:
            return Parabola(*np.zeros((4, value.size)))
        at_a, at_b = f(ends[0]), f(ends[1])
        with np.errstate(all="ignore"):
            to_a, to_b = (at_a - value) / a, (at_b - value) / b
            second = (to_a - to_b) / (a - b)
            rounding = eps * (np.abs(at_a) + np.abs(at_b)) / abs(a) * (1 if a * b < 0 else 4)
            return Parabola(to_a - a * second, 2 * second, rounding, np.full(value.size, abs(a)))

    found, short = _shortened_until_finite(fitted, h)
    if short == h or found.shows_curvature():
        return found
    # So near the edge of the domain, a step that fits on both sides shows only rounding.
    sides = (fitted(h, *side) for side in ((here, upper), (lower, here)) if side != (here, here))
    return next((side for side in sides if np.isfinite(np.array(side)).all()), found)


def forward(
    f: Function, box: Box, x: np.ndarray, value: np.ndarray, eps: float, steps: np.ndarray
) -> Parabola:
    """The Jacobian to first order, from one more value for each variable. It shows no curvature."""
    ends = box.clip(np.where(box.upper - x >= np.minimum(steps, x - box.lower), 1, -1) * steps + x)
    found = Parabola(*np.zeros((4, value.size, x.size)))
    for i in np.flatnonzero(ends != x):
        end, h = f(np.where(np.arange(x.size) == i, ends, x)), ends[i] - x[i]
        with np.errstate(all="ignore"):
            found.slope[:, i] = (end - value) / h
            found.rounding[:, i] = eps * (np.abs(end) + np.abs(value)) / abs(h)
    return found


def along(f: Function, box: Box, x: np.ndarray, v: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The derivative of f along v, which moves no variable by more than its step."""
    steps = np.minimum(steps, (box.upper - box.lower) / 2)
    v = np.where(steps > 0, v, 0)
    length = np.abs(v[steps > 0] / steps[steps > 0]).max(initial=0)
    if not 1e-300 < length < np.inf:
        return np.zeros_like(f(x))

    def difference(h: float) -> np.ndarray:
        centre = box.centre(x, np.abs(h * v))
        ahead, behind = f(box.clip(centre + h * v)), f(box.clip(centre - h * v))
        with np.errstate(all="ignore"):
            return (ahead - behind) / (2 * h)

    return _shortened_until_finite(difference, 1 / length)[0]


def hessians(f: Function, box: Box, x: np.ndarray, steps: np.ndarray, eps: float) -> np.ndarray:
    """A matrix for each entry of f, from n² + n values."""
    steps = np.minimum(steps, (box.upper - box.lower) / 2)

    def differences(share: float) -> np.ndarray:
        h = share * steps
        centre, moves = box.centre(x, h), np.diag(h)
        value = f(centre)
        sums = np.zeros((x.size, x.size, value.size))
        for i, j in itertools.combinations_with_replacement(np.flatnonzero(h), 2):
            move = moves[i] + (i != j) * moves[j]
            ahead, behind = f(box.clip(centre + move)), f(box.clip(centre - move))
            with np.errstate(all="ignore"):
                sums[i, j] = sums[j, i] = (ahead - value) + (behind - value)
        if not np.isfinite(sums).all():
            return np.full(sums.T.shape, np.nan)
        axes = np.diagonal(sums)
        mixed = (sums.T - axes[:, :, None] - axes[:, None, :]) / 2
        matrices = np.where(np.eye(x.size, dtype=bool), sums.T, mixed * np.outer(h > 0, h > 0))
        truncation = 1e-6 + np.max(h / np.maximum(np.abs(x), 1)) ** 2
        clean = functools.partial(_without_false_saddles, truncation)
        cleaned = list(map(clean, matrices, 4 * eps * np.abs(value)))
        h = np.where(h > 0, h, 1)
        return np.reshape(cleaned, matrices.shape) / h / h[:, None]

    return _shortened_until_finite(differences, 1.0)[0]


def _without_false_saddles(truncation: float, matrix: np.ndarray, noise: float) -> np.ndarray:
    """Turn over the negative curvatures that are within the error, which would deny a minimizer."""
    scale = np.sqrt(np.abs(matrix).max(axis=0) + noise)
    scale = np.where(scale > 0, scale, 1)
    curvatures, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    errors = truncation + noise * (np.abs(vectors).T @ (1 / scale)) ** 2
    false = np.where((curvatures < 0) & (curvatures > -errors), curvatures, 0)
    vectors = vectors * scale[:, None]
    return matrix - 2 * (vectors * false) @ vectors.T


def _shortened_until_finite(estimate: Callable[[float], Any], h: float) -> tuple[Any, float]:
    """The estimate and its step, which is shortened if it crosses the edge of the domain."""
    for step in h / STEP_RATIO ** np.arange(MOST_SHORTENINGS):
        if np.isfinite(found := estimate(float(step))).all():
            break
    return found, step
