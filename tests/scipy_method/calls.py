import numpy as np
from scipy import optimize

import jmfrtr

START = [-1.2, 1.0]


def minimize(fun, x0=START, **keywords):
    return optimize.minimize(fun, x0, method=jmfrtr.scipy_method, **keywords)


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *rest):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points.append(x.copy())
        result = self.function(x, *rest)
        x[:] = np.nan  # a function may write to its argument
        return result
