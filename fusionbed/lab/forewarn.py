"""What the theory has to say before `run` or `simulate` starts."""

from ..scenario.schema import Scenario


def forewarnings(scenario: Scenario) -> list[str]:
    return []
