import shlex
import signal
from dataclasses import dataclass

import pytest

from dgs.cli.main import main


def pytest_configure():
    # A shell starts `pytest &` with SIGINT ignored. Children inherit that, but they do not inherit a handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@dataclass
class Printed:
    out: str
    err: str


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(here, capsys):
    """Run a command line, without the word `dgs`, in this process, and check its exit status."""

    def run(line, status=0):
        capsys.readouterr()
        try:
            code = main(shlex.split(line))
        except SystemExit as exit:
            code = exit.code
        printed = Printed(*capsys.readouterr())
        assert code == status, printed
        return printed

    return run
