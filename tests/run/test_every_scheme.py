import pytest
from support.agreement import assert_same_record, assert_same_summary
from support.brokers import running_broker
from support.combinations import accepted_pairs

import fusionbed
from fusionbed.lab.launcher import launched


@pytest.fixture(scope="module")
def broker():
    with running_broker() as running:
        yield running


@pytest.mark.parametrize("pair", accepted_pairs(), ids=lambda pair: pair.id)
def test_broker_run_equals_the_simulation(pair, broker, tmp_path):
    simulated = fusionbed.simulate(pair.scenario, runs=1, out=tmp_path / "simulated")
    with launched(pair.scenario, broker=broker.url, out=tmp_path / "live", node_processes=1) as (_, live):
        assert_same_summary(live.as_dict(), simulated.as_dict())
    assert_same_record(tmp_path / "live", tmp_path / "simulated")
