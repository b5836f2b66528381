"""ROS matches a type by its fields, so a released message may not even be added to."""

import pytest

from support import interface

MESSAGES = interface.released()["messages"]


@pytest.mark.parametrize("name", MESSAGES)
def test_a_message_has_exactly_its_released_fields(name):
    assert interface.message_fields(name) == MESSAGES[name]
