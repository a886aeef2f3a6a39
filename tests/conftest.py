import _thread
import signal

import pytest


@pytest.fixture(scope="session", params=["tape", "native"])
def prepared(request):
    """Gives a model as it is, or compiled, so that one test holds both to its expected values."""
    if request.param == "tape":
        return lambda model: model
    pytest.importorskip("llvmlite")
    return lambda model: model.compiled()


@pytest.fixture
def ctrl_c():
    """A job in the background inherits an ignored SIGINT."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, earlier)
