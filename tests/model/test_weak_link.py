import fusionbed


def test_a_very_weak_analog_link_is_not_taken_for_divergence():
    """The receiver's noise sets the scale: the steady prior is near (A² - 1) · noise / gain."""
    channel = {"kind": "analog", "fading": "none", "mean_gain": 1e-14, "noise": 1.0}
    scenario = {
        "steps": 400,
        "warmup": 300,
        "plant": {"A": 1.25, "Q": 1},
        "sensors": [{"id": "s", "C": 1, "R": 1, "channel": channel}],
    }
    result = fusionbed.simulate(scenario, runs=1)
    assert not result.diverged
    assert abs(result.trace_p_prior / (0.5625 * 1e14) - 1) < 1e-6
