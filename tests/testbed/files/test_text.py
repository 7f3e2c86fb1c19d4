import codecs
import json
import os
import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from design.errors import InputError
from testbed.files.text import MAX_TOML_BYTES, read_toml

TEXT = '# ±5°, saved in "C:\\new"\n[users]\nfile = "données.csv"\nmin_sinr_db = 5\n'
TABLES = {"users": {"file": "données.csv", "min_sinr_db": 5}}
ENCODINGS = [
    (b"", "utf-8"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (b"", "utf-16-le"),
    (b"", "utf-16-be"),
    (b"", "cp1252"),
]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("toml") / "bench.toml"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_toml(path)

    return read


@pytest.mark.parametrize(("mark", "encoding"), ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_encoding_and_newline_gives_the_same_tables(read, mark, encoding, newline):
    assert read(mark + TEXT.replace("\n", newline).encode(encoding)) == TABLES


@pytest.mark.parametrize(
    "path",
    [r"C:\new\table.csv", r"C:\Users\me\h.csv", r"runs\test.mat", "D:\\data\\", r"\\nas\b\h.npy"],
)
def test_a_windows_path_in_double_quotes_is_told_two_spellings_that_work(read, path):
    with pytest.raises(InputError, match=r"bench\.toml, line 2: .* Windows path") as refusal:
        read(f'[users]\nfile = "{path}"\n')
    single, forward = re.search(r"('.*'), or .* (\".*\")", str(refusal.value)).groups()
    assert read(f"file = {single}") == {"file": path}
    assert read(f"file = {forward}") == {"file": path.replace("\\", "/")}


@pytest.mark.parametrize(
    "line",
    [
        r'file = "C:\\new\\table.csv"',
        r'file = "donn\u00e9es.csv"',
        r'note = "two\nlines, \"quoted\""',
        r"""note = 'say "C:\new"' # or "D:\temp" """,
    ],
)
def test_escapes_that_were_meant_are_left_alone(read, line):
    assert read(line) == tomllib.loads(line)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("kind = point", "needs quotes"),
        ("range_m = 2,5", "with a point"),
        ("range_m = 27 m", "unit"),
        ("kind = \u201cpoint\u201d", "straight quotes"),
        ("auto = True", "lower case"),
        ("spacing = .5", "digit on both sides"),
        ("seed = 2", "only once"),
        ("directions_deg = [1, 2", "brackets"),
    ],
)
def test_a_syntax_error_names_the_file_the_line_and_the_remedy(read, line, hint):
    with pytest.raises(InputError, match=rf"(?s)bench\.toml, line 3.*{hint}"):
        read(f"seed = 1\r\n\r\n{line}\r\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\x89HDF\r\n\x1a\n" + bytes(64), "binary"),
        (b"#" * (MAX_TOML_BYTES + 1), "limit"),
        (b"a = " + b"[" * 5000, "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_configuration_is_named_for_what_it_is(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_missing_file_a_folder_and_a_pipe_are_told_apart(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for name, cause in [("absent", "does not exist"), (".", "is a folder"), ("fifo", "is a pipe")]:
        with pytest.raises(InputError, match=cause):
            read_toml(tmp_path / name)


@seeded
@given(
    st.dictionaries(
        st.text("abc_", min_size=1, max_size=8),
        st.integers(-(10**9), 10**9)
        | st.floats(allow_nan=False, allow_infinity=False)
        | st.text("aé°€ #'\"\\/.:", max_size=12),
        min_size=1,
    ),
    st.sampled_from(ENCODINGS),
)
def test_any_valid_table_comes_back_from_any_encoding(read, table, saved_as):
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}\r\n" for key, value in table.items()]
    assert read(saved_as[0] + "".join(lines).encode(saved_as[1])) == table


@seeded
@given(st.binary(max_size=40) | st.text("ab=\"'\\[]#\n1., ", max_size=30))
def test_any_content_gives_tables_or_a_message_that_names_the_file(read, content):
    try:
        outcome = read(content)
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, dict) or "bench.toml" in outcome
