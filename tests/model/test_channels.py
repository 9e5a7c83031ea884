"""Fading laws, the radio, and each channel's losses against the rates that it declares."""

import numpy as np
import pytest
from scipy import integrate, stats
from support.stepping import Network, assert_mean, scalar

from fusionbed import load
from fusionbed.model.draws import Draws
from fusionbed.model.fading import Fading
from fusionbed.model.radio import bit_error_rate, packet_success

LAWS = {
    "rayleigh": ({"kind": "rayleigh"}, stats.expon()),
    "nakagami-half": ({"kind": "nakagami", "m": 0.5}, stats.gamma(0.5, scale=2)),
    "nakagami-1000": ({"kind": "nakagami", "m": 1000}, stats.gamma(1000, scale=1e-3)),
    "rician-0": ({"kind": "rician", "k": 0}, stats.expon()),
    "rician-3": ({"kind": "rician", "k": 3}, stats.ncx2(2, 6, scale=1 / 8)),
    "rician-1000": ({"kind": "rician", "k": 1000}, stats.ncx2(2, 2000, scale=1 / 2002)),
}


@pytest.mark.parametrize(("fields", "law"), LAWS.values(), ids=LAWS)
def test_fading_has_its_law_in_samples_and_in_quadrature(fields, law):
    fading = Fading.select(fields)
    gains = fading.power_gain(Draws(1, "s1", range(4096)), 2)
    assert stats.kstest(gains.ravel(), law.cdf).pvalue > 1e-3
    assert_mean(gains[0] * gains[1], 1.0)  # each component fades on its own
    assert fading.mean_of(lambda gain: gain) == pytest.approx(1.0, rel=1e-9)
    assert fading.mean_of(np.square) == pytest.approx(1.0 + law.var(), rel=1e-9)


def test_no_fading_is_a_gain_of_one():
    fading = Fading.select("none")
    assert fading.power_gain(Draws(1, "s1", range(3)), 2).tolist() == [[1.0] * 3] * 2
    assert fading.mean_of(np.exp) == np.e


@pytest.mark.parametrize(("snr_db", "rate"), [(2, 5.1314e-7), (-1, 0.0011489), (-4, 0.039163), (-7, 0.17525)])
def test_bit_error_rate_of_802_15_4(snr_db, rate):
    snr = np.array([10 ** (snr_db / 10)])
    assert bit_error_rate(snr).item() == pytest.approx(rate, rel=1e-4)
    assert packet_success(snr, 20).item() == pytest.approx((1 - rate) ** 20, rel=1e-3)


def test_bit_error_rate_falls_from_a_half_to_zero():
    rates = bit_error_rate(np.array([0.0, *np.logspace(-6, 30, 200)]))
    assert rates[0] == pytest.approx(0.5)
    assert rates[-1] == 0.0
    assert (np.diff(rates) <= 0).all()


POWER = {"kind": "power", "thresholds": [0.5, 1.2], "power_dbm": [-15, -7, 0]}


def radio(**fields):
    return scalar(A=0.5, Q=1.0, trigger=POWER, channel={"kind": "radio", **fields})


def test_radio_arrival_is_the_packet_success_averaged_over_the_fading():
    def averaged(snr_db):
        def integrand(snr):
            return (1 - packet_success(np.array(snr), 8 * 21)) * stats.expon.pdf(
                snr, scale=10 ** (snr_db / 10)
            )

        return 1 - integrate.quad(integrand, 0, 10, points=[0.5, 1])[0]

    rates = load(radio(mean_snr_db=12)).system.sensors[0].arrival_rates
    assert rates == pytest.approx([averaged(-3), averaged(5), averaged(12)], abs=1e-8)


def test_distance_gives_the_snr_by_log_distance_path_loss():
    sensor = load(radio(distance_m=10)).system.sensors[0]  # 0 dBm - 40 dB - 30 dB, over -95 dBm
    np.testing.assert_allclose(10 * np.log10(sensor.channel.mean_snr(sensor.radio)), [10, 18, 25])


CHANNELS = {
    "perfect": "perfect",
    "bernoulli": {"kind": "bernoulli", "arrival": [0.2, 0.6, 0.95]},
    "gilbert-elliott": {
        "kind": "gilbert-elliott",
        "to_bad": 0.1,
        "to_good": 0.3,
        "arrival_good": 0.9,
        "arrival_bad": 0.2,
    },
    "radio-steady": {"kind": "radio", "mean_snr_db": 6, "fading": "none"},
    **{f"radio-{name}": {"kind": "radio", "mean_snr_db": 10, "fading": LAWS[name][0]} for name in LAWS},
}


@pytest.mark.parametrize("channel", CHANNELS.values(), ids=CHANNELS)
def test_sampled_arrivals_match_the_declared_rate_of_each_level(channel):
    network = Network(scalar(A=0.5, Q=1.0, trigger=POWER, channel=channel), range(4096))
    for step in network.steps(4)[::3]:
        slot = step.slots[0]
        for level, rate in enumerate(network.scenario.system.sensors[0].arrival_rates):
            delivered = slot.delivered[slot.level == level]
            assert stats.binomtest(int(delivered.sum()), len(delivered), rate).pvalue > 1e-4


def deliveries(channel, steps, runs=1):
    network = Network(scalar(channel=channel), range(runs))
    return np.array([step.slots[0].delivered for step in network.steps(steps)])


def test_bursts_follow_the_markov_chain():
    delivered = deliveries({"kind": "gilbert-elliott", "to_bad": 0.1, "to_good": 0.25}, 60, 512)
    before, after = delivered[:-1], delivered[1:]
    assert_mean(~after[before], 0.1)
    assert_mean(after[~before], 0.25)


def test_script_loses_exactly_the_listed_steps():
    assert np.flatnonzero(~deliveries({"kind": "script", "lost": [5, 0, 2]}, 8)).tolist() == [0, 2, 5]


def test_trace_starts_at_its_offset_and_wraps():
    channel = {"kind": "trace", "pattern": "11010", "offset": 2}
    assert deliveries(channel, 7).ravel().tolist() == [0, 1, 0, 1, 1, 0, 1]
    assert load(scalar(channel=channel)).system.sensors[0].arrival_rates == (0.6,)


def test_dropout_delivers_the_noise_when_it_loses_the_signal():
    step = Network(scalar(channel={"kind": "dropout", "arrival": 0.7}), range(2048)).step()
    slot = step.slots[0]
    noise = step.readings[0].value - step.closed.truth
    assert_mean(slot.delivered, 0.7)
    np.testing.assert_allclose(slot.reception.value, slot.delivered * step.closed.truth + noise, atol=1e-12)


def test_analog_scales_the_reading_by_a_gain_of_the_given_mean_power():
    step = Network(scalar(channel={"kind": "analog", "mean_gain": 0.04, "noise": 1.0}), range(2048)).step()
    reception = step.slots[0].reception
    assert_mean(reception.gain[0] ** 2, 0.04)
    np.testing.assert_allclose(reception.value, reception.gain * step.readings[0].value)
