"""Running a page's `sh` and `python` blocks in order, in the current folder."""

import inspect
import re
import shlex
from contextlib import ExitStack
from pathlib import Path

from tests.needs import need_libiio, uhd_alone
from tests.releases.surface import BLOCK
from tests.testbed.campaigns import cli, spawn

USUAL_PLACE = re.compile(r"127\.0\.0\.1:(30431|55132)")


def serve(arguments, stack):
    """Start an emulator on a free port in place of the usual one, and return that place."""
    process = stack.enter_context(spawn(*arguments, "--port", "0"))
    return re.search(r"127\.0\.0\.1:\d+", process.stdout.readline())[0]


def run_examples(page, request):
    blocks = BLOCK.findall(page.read_text())
    if any("emulate" in text for _, text in blocks):
        need_libiio()
    names, address = {}, ""
    with ExitStack() as stack:
        if any("usrp" in text for _, text in blocks):
            stack.enter_context(uhd_alone())
        for language, text in blocks:
            if language == "python":
                exec(compile(text, page.name, "exec"), names)
                continue
            for line in text.splitlines():
                command, *words = shlex.split(line, comments=True)
                assert command == "testbed"
                if words[-1] == "&":
                    address = serve(["emulate", Path(words[1]).resolve(), *words[2:-1]], stack)
                else:
                    result = cli(*(USUAL_PLACE.sub(address, word) for word in words))
                    assert result.exit_code == 0, f"{line}\n{result.stderr}"
    for test in (value for name, value in names.items() if name.startswith("test_")):
        test(*map(request.getfixturevalue, inspect.signature(test).parameters))
