import _thread
import signal

import pytest


@pytest.fixture
def ctrl_c():
    """A job in the background inherits an ignored SIGINT."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, earlier)
