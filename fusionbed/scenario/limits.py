"""The largest scenario that is accepted. The grant for the largest plant still fits in one message."""

MAX_SCENARIO_BYTES = 8 * 2**20
MAX_STATES = 100
MAX_SENSORS = 10_000
MAX_COMPONENTS = 100
MAX_CORRELATED_COMPONENTS = 400
