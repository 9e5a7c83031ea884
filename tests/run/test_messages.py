import json

import pytest
from pydantic import ValidationError

from fusionbed.protocol.messages import Grant, Packet

HEAD = {"v": 1, "session": "s", "instance": "i", "clock": "lockstep", "step": 0, "slot": 0}
BAD = [""] * 1000


@pytest.mark.parametrize(
    ("kind", "fields"),
    [(Packet, {"value": BAD}), (Packet, {"memory": {"a": BAD}}), (Grant, {"covariance": [BAD, BAD]})],
)
def test_a_long_bad_list_is_given_up_at_its_first_fault(kind, fields):
    with pytest.raises(ValidationError) as caught:
        kind.model_validate_json(json.dumps(HEAD | fields))
    assert caught.value.error_count() <= 2
