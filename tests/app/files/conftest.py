import pytest

from jaxstop.show.notice import worded_for_command


@pytest.fixture(autouse=True)
def _flags():
    """These tests read notices as the command words them."""
    with worded_for_command():
        yield
