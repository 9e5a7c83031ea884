"""Maximum-likelihood channels for a recorded link."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, xlogy

from ...model.arrays import Bools, Floats
from ...model.channels import Bernoulli, Channel, GilbertElliott

_MOST_PACKETS = 100_000  # for the hidden chain, whose likelihood has no closed form


class FittedChannel(NamedTuple):
    """`bic` is the Bayesian information criterion: the lowest is the best account of the trace."""

    channel: Channel
    delivery_rate: float
    mean_burst: float | None
    log_likelihood: float
    bic: float


def fit_channels(delivered: Bools) -> dict[str, FittedChannel]:
    """`bernoulli`; `gilbert-elliott`, whose bad state loses every packet and whose good state none; and
    `gilbert-elliott-hidden`, with both arrival rates free, if the trace supports that.
    """
    rate = float(delivered.mean())
    independent = GilbertElliott(to_bad=1 - rate, to_good=rate)
    fits = {"bernoulli": _judged(independent, delivered, 1)._replace(channel=Bernoulli(arrival=(rate,)))}
    before, after = delivered[:-1], delivered[1:]
    if before.all() or not before.any():
        return fits
    to_bad, to_good = float((~after[before]).mean()), float(after[~before].mean())
    if not (to_bad and to_good):
        return fits
    simple = fits["gilbert-elliott"] = _judged(GilbertElliott(to_bad=to_bad, to_good=to_good), delivered, 2)
    hidden = _judged(_hidden_chain(delivered[:_MOST_PACKETS]), delivered, 4)
    if hidden.bic < min(simple.bic, fits["bernoulli"].bic):
        fits["gilbert-elliott-hidden"] = hidden
    return fits


def log_likelihood(chain: Floats, delivered: Bools) -> float:
    """`chain` is to_bad, to_good, arrival_good and arrival_bad. It starts in its stationary law.

    The forward algorithm is a product of one 2x2 matrix a packet, taken here in pairs.
    """
    start, moves, arrival = _matrices(chain)
    factors = np.stack([(1 - arrival)[:, None] * moves, arrival[:, None] * moves])[delivered.astype(int)]
    logarithm = 0.0
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[:paired:2] @ factors[1:paired:2], factors[paired:]])
        sizes = factors.sum(axis=(1, 2), keepdims=True)
        factors, logarithm = factors / sizes, logarithm + float(np.log(sizes).sum())
    return logarithm + float(xlogy(1, start @ factors[0].sum(axis=1)))


def _matrices(chain: Floats) -> tuple[Floats, Floats, Floats]:
    to_bad, to_good = chain[:2]
    start = np.array([to_good, to_bad]) / (to_bad + to_good)
    return start, np.array([[1 - to_bad, to_bad], [to_good, 1 - to_good]]), chain[2:]


def _hidden_chain(delivered: Bools) -> GilbertElliott:
    def cost(logits: Floats) -> float:
        return -log_likelihood(expit(logits), delivered)

    starts = ([-2.0, -1.0, 3.0, -2.0], [-4.0, -3.0, 3.0, 0.0])  # short deep fades, and long shallow ones
    found = min(
        (minimize(cost, start, bounds=[(-14, 14)] * 4) for start in starts), key=lambda each: each.fun
    )
    to_bad, to_good, good, bad = expit(found.x).tolist()
    if good < bad:
        to_bad, to_good, good, bad = to_good, to_bad, bad, good
    return GilbertElliott(to_bad=to_bad, to_good=to_good, arrival_good=good, arrival_bad=bad)


def _judged(channel: GilbertElliott, delivered: Bools, parameters: int) -> FittedChannel:
    chain = np.array([channel.to_bad, channel.to_good, channel.arrival_good, channel.arrival_bad])
    start, moves, arrival = _matrices(chain)
    rate, burst_ends = float(start @ arrival), float(start * (1 - arrival) @ moves @ arrival)
    likelihood = log_likelihood(chain, delivered)
    bic = parameters * float(np.log(len(delivered))) - 2 * likelihood
    return FittedChannel(channel, rate, (1 - rate) / burst_ends if burst_ends else None, likelihood, bic)
