import json
import os
import sys
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

import kernel_checks
from orbitq.cli.main import main
from orbitq.kernels.tiers import Tiers

# The last digits of an answer, and the time that a test takes, must not depend on what ran before.
os.environ["ORBITQ_COMPILE"] = "always"

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
MANY = int(os.environ.get("ORBITQ_FUZZ_EXAMPLES", "0"))
settings.register_profile("fuzz", settings.default, max_examples=MANY or 80, derandomize=not MANY)
SLOWEST = ("test_docs", "test_browser", "test_optimize", "test_running", "test_kernels", "test_certificates")
KERNEL_FAULTS = []


def pytest_addoption(parser):
    parser.addoption("--pin-kernels", action="store_true", help="list new types in kernels/signatures.jsonl")


def pytest_configure(config):
    choose, pin = Tiers.choose, config.getoption("--pin-kernels")

    def checking(tiers, arguments):
        if tiers.kernel.__module__.startswith("orbitq."):
            KERNEL_FAULTS.extend(kernel_checks.faults_of(tiers, arguments, pin))
        return choose(tiers, arguments)

    Tiers.choose = checking


def pytest_sessionfinish(session):
    if session.config.getoption("--pin-kernels") and not hasattr(session.config, "workerinput"):
        kernel_checks.tidy_the_list()


@pytest.fixture(autouse=True)
def kernels_pass_their_checks():
    yield
    faults, KERNEL_FAULTS[:] = KERNEL_FAULTS[:], []
    assert not faults, "\n".join(faults)


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left to finish one alone."""
    items.sort(key=lambda item: item.path.stem not in SLOWEST)


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def run(capsys, monkeypatch):
    """Run the command in this process."""

    def command(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["orbitq", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        captured = capsys.readouterr()
        return Run(ended.value.code or 0, captured.out, captured.err)

    return command
