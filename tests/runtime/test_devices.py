import os

import pytest

from ..models import python


@pytest.mark.slow
def test_on_eight_devices():
    code = "import sys, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "8"}
    python(code, "-n0", "-q", "tests/runtime/on_eight_devices.py", env=environment)
