import json

import pytest

from jaxrel.cli import main


@pytest.fixture
def jaxrel(capsys):
    """Run the command in this process, and return its status, output and messages."""

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def jaxrel_json(jaxrel):
    def call(*arguments):
        status, output, messages = jaxrel(*arguments, "--json")
        assert status == 0, messages
        return json.loads(output, parse_constant=pytest.fail)

    return call
