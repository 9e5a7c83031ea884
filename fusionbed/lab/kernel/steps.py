"""One block of steps for a batch: what Emulation, Transmitter, Fusion and Referee do together."""

import math
from typing import Any

import numpy as np

from ...model.arrays import Floats
from ...model.draws import GROUP_RUNS
from .kalman import copy, dot, predict_covariance, squared_distance, trace, transform, update
from .lanes import Lanes, Numbers, Rows, compiled, entry_point, every, numbers, rows, spread, sqrt, where
from .layout import ABSENT, GIVEN, SNR_CELLS, SNR_TOP, WIDTH, Model, State, Workspace
from .streams import draw

_BINOMIALS = np.array([(-1) ** k * math.comb(16, k) / 30 for k in range(17)])


@entry_point
def advance(
    model: Model,
    state: State,
    space: Workspace,
    keys: Any,
    given: Floats,
    first_run: int,
    span: tuple[int, int],
) -> None:
    """Take the batch through a span of steps that starts a block, and set `space.curves`.

    `keys` holds the state of each stream for each group of runs, and `given` the other inputs, shaped
    (inputs, steps, chunks, WIDTH). `first_run` is a multiple of WIDTH.
    """
    inputs, curves, chunks = rows(space.inputs), rows(space.curves), len(state.real)
    for row in range(space.curves.size // WIDTH):
        curves[row] = spread(0.0)
    skipped = first_run % GROUP_RUNS // WIDTH
    for chunk in range(-skipped, chunks):
        draw(model.streams, keys, (chunk + skipped) * WIDTH // GROUP_RUNS, space.inputs)
        if chunk < 0:
            continue
        for stream in model.streams:
            if stream["law"] == GIVEN:
                for offset in range(span[1] - span[0]):
                    inputs[stream["at"] + offset] = _of(given, stream["given"])[offset * chunks + chunk]
        if span[0] == 0:
            _begin(model, state, inputs + model.streams[-1]["at"], chunk)
        _steps(model, state, space, chunk, span[0], span[1])


@compiled
def _of(array: Floats, index: int) -> Rows:
    """array[index], without the cost of a view."""
    return rows(array) + index * (array.strides[0] // (8 * WIDTH))


@compiled
def _begin(model: Model, state: State, noise: Rows, chunk: int) -> None:
    n = len(model.A)
    for i in range(n):
        _of(state.x, chunk)[i] = spread(model.x0[i])
        _of(state.truth, chunk)[i] = model.x0[i] + dot(numbers(model.P0_root) + i * n, noise, n)
    for i in range(len(model.P0)):
        _of(state.P, chunk)[i] = spread(model.P0[i])


@compiled
def _steps(model: Model, state: State, space: Workspace, chunk: int, start: int, stop: int) -> None:
    n, A = len(model.A), numbers(model.A)
    truth, x, P = _of(state.truth, chunk), _of(state.x, chunk), _of(state.P, chunk)
    scores, survived, real = _of(state.scores, chunk), _of(state.survived, chunk), _of(state.real, chunk)[0]
    inputs, work = rows(space.inputs), rows(space.vectors)
    for step in range(start, stop):
        offset = step - start
        trace_p_prior, error_prior = trace(P, n), squared_distance(truth, x, n)
        for index in range(len(model.sensors)):
            _slot(model, state, space, chunk, index, offset, int(step >= model.warmup))
        trace_p, error = trace(P, n), squared_distance(truth, x, n)
        curves = _of(space.curves, offset)
        for at, score in enumerate((trace_p, trace_p_prior, error, error_prior)):
            curves[at] += where(real, score, 0.0)
            if step >= model.warmup:
                scores[at] += score
        sound = trace_p + error < model.divergence_limit
        survived[0] += sound * (survived[0] > step - 0.5)
        if step + 1 == model.steps:
            break  # which leaves the last posterior in the state
        transform(A, x, work, n)
        predict_covariance(A, numbers(model.Q), P, rows(space.saved_P), work, n)
        transform(A, truth, work, n)
        noise = inputs + offset * n
        for i in range(n):
            truth[i] += dot(numbers(model.Q_root) + i * n, noise, n)
        if model.frame_steps and (step + 1) % model.frame_steps == 0:
            for i in range(n):
                x[i], truth[i] = x[i] - truth[i], spread(0.0)
        if not every(sound):
            for i in range(n):
                x[i] = where(sound, x[i], 0.0)
            for i in range(len(model.P0)):
                P[i] = where(sound, P[i], model.P0[i])


@compiled
def _slot(
    model: Model, state: State, space: Workspace, chunk: int, index: int, offset: int, phase: int
) -> None:
    """One sensor's slot. `phase` is 0 in the warmup, and 1 after it.

    A trigger that looks at the innovation has the whole update made first: row by row, that yields
    ‖S^(-1/2) z‖², and the outcome then says how much of the update stays.
    """
    n, sensor, inputs = len(model.A), model.sensors[index], rows(space.inputs)
    truth, x, P = _of(state.truth, chunk), _of(state.x, chunk), _of(state.P, chunk)
    prior_x, prior_P, selective = rows(space.saved_x), rows(space.saved_P), sensor["bands"] > 1
    available = marked = spread(1.0)
    if sensor["battery_j"] < math.inf:
        available = 1.0 - (_of(state.spent_j, chunk)[index] + sensor["dearest_j"] > sensor["battery_j"])
        _of(state.flat_slots, chunk)[index] += 1.0 - available
    surprise = spread(0.0)
    if selective:
        copy(x, prior_x, n)
        copy(P, prior_P, len(model.P0))
    else:
        marked = _transmit(model, state, inputs + offset, chunk, index, phase, available, surprise)
    for component in range(sensor["components"]):
        row = sensor["first_row"] + component
        c, noise = (
            numbers(model.C) + row * n,
            inputs[sensor["noise"] + offset * sensor["components"] + component],
        )
        y = dot(c, truth, n) + numbers(model.R_root)[row] * noise
        r = spread(numbers(model.R)[row])
        if sensor["receiver"] != ABSENT:  # h y + n with h known says as much as y + n / h
            added = sensor["receiver_noise"] / inputs[sensor["fading"] + offset]
            added = where(added < 1e300, added, 1e300)
            y, r = y + sqrt(added) * inputs[sensor["receiver"] + offset], r + added
        surprise += update(x, P, c, r, y, marked, rows(space.vectors), n)
    if selective:
        received = _transmit(model, state, inputs + offset, chunk, index, phase, available, surprise)
        weight = where(received, 1.0, sensor["empty_weight"] * available)
        for i in range(n):
            x[i] = where(received, x[i], prior_x[i])
        for i in range(len(model.P0)):
            P[i] = (1.0 - weight) * prior_P[i] + weight * P[i]


@compiled
def _transmit(
    model: Model,
    state: State,
    now: Rows,
    chunk: int,
    index: int,
    phase: int,
    available: Lanes,
    surprise: Lanes,
) -> Lanes:
    """Choose the band, count what it costs, and give the lanes in which the packet arrives."""
    sensor = model.sensors[index]
    active = available if sensor["wanted"] == ABSENT else available * now[sensor["wanted"]]
    reached = _of(state.reached, chunk) + phase * len(model.bands)
    lowest = model.bands[sensor["first_band"]]
    sent, quality, send_j = active * lowest["sends"], spread(lowest["quality"]), spread(lowest["send_j"])
    reached[sensor["first_band"]] += active
    for at in range(sensor["first_band"] + 1, sensor["first_band"] + sensor["bands"]):
        band = model.bands[at]
        above = surprise > band["floor"]
        reached[at] += above * active
        sent = where(above, active, sent)
        quality, send_j = where(above, band["quality"], quality), where(above, band["send_j"], send_j)
    if sensor["battery_j"] < math.inf:
        _of(state.spent_j, chunk)[index] += sent * send_j + available * sensor["listen_j"]
    if sensor["success"] != ABSENT:
        now[sensor["fading"]] *= quality
        success = numbers(model.success) + sensor["success"] * model.success.shape[1]
        sent *= _survives(now + sensor["fading"], now + sensor["loss"], success, sensor["packet_bits"])
    elif sensor["loss"] != ABSENT:
        sent *= now[sensor["loss"]] < quality
    _of(state.delivered, chunk)[phase * len(model.sensors) + index] += sent
    return sent


@compiled
def _survives(snr: Rows, uniform: Rows, success: Numbers, bits: int) -> Lanes:
    """uniform < packet_success(snr), left in place of the SNR.

    Success rises with the SNR, so the table's two nearest entries settle all but about one case in 300.
    """
    ratios, draws = numbers(snr), numbers(uniform)
    for lane in range(WIDTH):
        cell, u = int(min(ratios[lane], SNR_TOP) * SNR_CELLS), draws[lane]
        chance = success[cell]
        if (u >= chance) != (u >= success[cell + 1]):
            error_rate = 0.0
            for k in range(2, 17):
                error_rate += _BINOMIALS[k] * math.exp(ratios[lane] * 20.0 * (1.0 / k - 1.0))
            chance = math.exp(bits * math.log1p(-error_rate))
        ratios[lane] = chance
    return uniform[0] < snr[0]
