"""What the theory has to say before `run` or `simulate` starts."""

from ..scenario.schema import Scenario

_FIRST_SENSORS = 8


def forewarnings(scenario: Scenario) -> list[str]:
    """A warning if a necessary condition for stability fails. It solves no equation, and never raises."""
    try:
        why = _divergence(scenario)
    except Exception:  # advice must not stop a run; what a plugin raises here, the run itself reports
        return []
    return [] if why is None else [f"theory says that this filter diverges: {why}. See `fusionbed analyze`."]


def _divergence(scenario: Scenario) -> str | None:
    system = scenario.system
    if system.plant.spectral_radius < 1.0 - 1e-9:
        return None
    from ..theory.divergence import divergence
    from ..theory.supply import Supply, interrupted, supply

    # More sensors only help, so most large networks are cleared by their first few.
    supplies: list[Supply] = []
    count = _FIRST_SENSORS
    while True:
        for index in range(len(supplies), min(count, len(system.sensors))):
            supplies.append(interrupted(scenario, index, supply(scenario, system.sensors[index])))
        why = divergence(system.plant, scenario.estimator, supplies)
        if why is None:
            return None
        if len(supplies) == len(system.sensors):
            return why + (" (under the Gaussian approximation)" if any(s.gaussian for s in supplies) else "")
        count *= 8
