"""Chen, Wang and Sun (2017): the sequential MARE."""

from collections.abc import Sequence

from ..model.arrays import Floats
from .mare import Mare
from .recursions import Measurement
from .updates import Lossy


def mare(A: Floats, Q: Floats, sensors: Sequence[Measurement], rates: Sequence[float]) -> Mare:
    """Eq. 25, for each sensor's information rate λ. The paper's fixed point is `posterior(limit())`."""
    return Mare(A, Q, [[Lossy(C, R, rate) for (C, R), rate in zip(sensors, rates, strict=True) if rate > 0]])
