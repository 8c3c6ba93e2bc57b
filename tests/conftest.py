import os

import pytest
import torch
from hypothesis import HealthCheck, settings

# Seeded, so that a failure is the same failure on every machine.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

# The suite runs one process per core.
torch.set_num_threads(1)

# cuBLAS needs this, before its first call, for the tests under `use_deterministic_algorithms`.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

DEVICES = ["cpu"]
if torch.accelerator.is_available():
    DEVICES.append(torch.accelerator.current_accelerator().type)


@pytest.fixture(params=DEVICES)
def device(request):
    """Every device present."""
    return torch.device(request.param)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip tests that compile or spawn")


@pytest.fixture(autouse=True)
def _quick(request):
    """With `--quick`, a test is skipped at the moment that it would start something slow."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick", False):
            for name in ("torch.compile", "subprocess.run"):
                patch.setattr(name, lambda *_, name=name, **__: pytest.skip(f"calls {name}"))
        yield
