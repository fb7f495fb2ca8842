"""Slow, dense, plain versions of the subproblem and of Algorithm 2.3."""

import numpy as np
from scipy.optimize import brentq


def dense_subproblem(hessian, gradient, radius):
    """The global minimizer and its multiplier, from an eigendecomposition."""
    values, vectors = np.linalg.eigh(hessian)
    g = vectors.T @ gradient
    least = max(0.0, -values[0])
    gaps, tiny = values + least, 1e-14 * max(np.abs(values).max(), 1e-100)

    def excess(log_shift):
        return np.log(np.linalg.norm(g / (gaps + np.exp(log_shift))) / radius + 1e-300)

    if excess(np.log(tiny)) > 0:
        top = np.log(2 * np.linalg.norm(g) / radius)
        shift = np.exp(brentq(excess, np.log(tiny), top, xtol=1e-15))
        return -vectors @ (g / (gaps + shift)), least + shift
    step = -g / np.where(gaps > tiny, gaps, np.inf)
    if least > tiny:
        step[0] = np.sqrt(radius**2 - step @ step)
    return vectors @ step, least


class ListFilter:
    def __init__(self, per_entry):
        self.entries, self.per_entry = [], per_entry

    def accepts(self, g):
        gamma = min(1e-3, 0.5 / np.sqrt(g.size))
        norms = [np.linalg.norm(entry) for entry in self.entries]
        return all(
            np.any(np.abs(g) <= entry - gamma * (norm if self.per_entry else min(norms)))
            for entry, norm in zip(self.entries, norms, strict=True)
        )

    def add(self, g):
        self.entries = [e for e in self.entries if not np.all(e > np.abs(g))] + [np.abs(g)]


def algorithm(derivatives, x, *, weight, filtered, per_entry=False, always_add=True):
    """Yield what each iteration did. `derivatives(x)` gives the value, gradient and Hessian."""
    f, g, hessian = derivatives(x)
    radius, ceiling, filter_ = 1.0, min(1e6 * abs(f), f + 1000), ListFilter(per_entry)
    while np.linalg.norm(g) > 1e-5:
        s, _ = dense_subproblem(hessian, g, radius)
        nonconvex = np.linalg.eigvalsh(hessian)[0] < 0
        new_f, new_g, new_hessian = derivatives(x + s)
        ratio = weighted = (f - new_f) / -(g @ s + s @ hessian @ s / 2)
        accepted = emptied = False
        if new_f > ceiling:
            pass
        elif nonconvex:
            if accepted := ratio >= 0.1:
                emptied, ceiling, filter_.entries = bool(filter_.entries), new_f, []
        elif filtered and filter_.accepts(new_g):
            accepted = True
            if always_add or ratio < 0.1:
                filter_.add(new_g)
        else:
            accepted = ratio >= 0.1
        rose = accepted and new_f > f
        if accepted:
            retrospective = (f - new_f) / (-new_g @ s + s @ new_hessian @ s / 2)
            weighted = weight * retrospective + (1 - weight) * ratio
            x, f, g, hessian = x + s, new_f, new_g, new_hessian
        yield {
            "x": x,
            "radius": radius,
            "weighted_ratio": weighted,
            "accepted": accepted,
            "nonconvex": nonconvex,
            "filter_size": len(filter_.entries),
            "rose": rose,
            "emptied": emptied,
        }
        radius *= 0.25 if not accepted or weighted < 0.1 else 1 if weighted < 0.9 else 2
