import json

import pytest

from torchdmimo.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder; gives the exit code, and what was printed in ``out`` and ``err``."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        run.out, run.err = capsys.readouterr()
        return code

    run.result = lambda folder="out": json.loads((tmp_path / folder / "result.json").read_text())
    return run


@pytest.fixture
def refused(command):
    """Run a command that must fail with one line, and give that line."""

    def run(*arguments):
        assert command(*arguments) == 2
        assert command.err.count("\n") == 1
        return command.err

    return run
