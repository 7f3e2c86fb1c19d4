"""The manual's `sh` and `python` blocks, run page by page in an empty folder."""

import inspect
import re
import shlex
from contextlib import ExitStack
from pathlib import Path

import pytest

from testbed.testing import emulated_bench, simulated_bench  # noqa: F401
from tests.needs import need_libiio
from tests.testbed.campaigns import ROOT, cli, spawn

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
USUAL_ADDRESS = "ip:127.0.0.1:30431"


def serve(arguments, stack):
    """Start an emulator on a free port in place of the usual one, and return its address."""
    process = stack.enter_context(spawn(*arguments, "--port", "0"))
    stack.callback(process.terminate)
    return process.stdout.readline().split()[-1]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, request):
    blocks = BLOCK.findall(page.read_text())
    if any("emulate" in text for _, text in blocks):
        need_libiio()
    monkeypatch.chdir(tmp_path)
    names, address = {}, ""
    with ExitStack() as stack:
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
                    result = cli(*(word.replace(USUAL_ADDRESS, address) for word in words))
                    assert result.exit_code == 0, f"{line}\n{result.stderr}"
    for test in (value for name, value in names.items() if name.startswith("test_")):
        test(*map(request.getfixturevalue, inspect.signature(test).parameters))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r'(?:\]\(|src=")(?!http)([^)"#]+)#?([^)"]*)', page.read_text()
    ):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
