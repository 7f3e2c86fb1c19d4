import pytest
import typer

from drivers.errors import MuteError
from testbed.cli.session import session


@pytest.mark.parametrize("start", ["", "THE TRANSMITTER MAY STILL BE ON. "])
def test_a_failure_to_mute_warns_once_whoever_raised_it(start, capsys):
    with pytest.raises(typer.Exit) as caught, session(as_json=False):
        raise MuteError(f"{start}The link is down.")
    assert caught.value.exit_code == 4
    assert capsys.readouterr().err == "THE TRANSMITTER MAY STILL BE ON. The link is down.\n"
