from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from romocp.errors import InputError, Notice
from romocp.files.text import read_text, read_toml

TEXT = 'title = "Café – 5 €"\n[mesh]\ncells = [2, 3]\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings_and_line_ends(tmp_path, encoding, mark):
    for end in ("\n", "\r\n", "\r", "\r\r\n"):
        (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
        assert read_text(tmp_path / "a") == TEXT


def test_a_code_page_is_read_with_a_notice(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252") + TEXT.encode())
    with pytest.warns(Notice, match="Windows-1252"):
        assert read_text(tmp_path / "a") == 2 * TEXT


def test_a_code_fence_around_the_text_is_dropped(tmp_path):
    (tmp_path / "a.toml").write_text("```toml\na = 1\n```\n")
    assert read_toml(tmp_path / "a.toml") == {"a": 1}


def test_what_is_not_text_is_refused(tmp_path):
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04\x14\x00\xff")
    (tmp_path / "cut.txt").write_bytes(TEXT.encode("utf-16")[:-1])
    cases = {"book.xlsx": "workbook", "cut.txt": "damaged", "cat.txt": "mean 'cut.txt'", "": "folder"}
    for name, message in {**cases, "no/a.txt": "does not exist", "a\0b": "Cannot read"}.items():
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)


def test_pasted_spaces_count_as_spaces_outside_quotes(tmp_path):
    (tmp_path / "a").write_text('title\xa0=\xa0"a\xa0b"', encoding="utf-8")
    assert read_toml(tmp_path / "a") == {"title": "a\xa0b"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\nsource = sin(x)", "line 2.*in quotes"),
        ("a = 1\na = 2", "line 2.*once"),
        ('file = "C:\\data\\k.txt"', "single quotes"),
        ("title = “a”", "straight quotes"),
        ("a = [1, 2\n", "close the list"),
        ("a = " + "[" * 40 + "]" * 40, "nested"),
        ("a = " + "[" * 100_000, "nested"),
        ("a." * 100_000 + "a = 1", "nested"),
        ("b = {" + "a." * 100_000 + "a = 1}", "nested"),
        ("a = " + "9" * 5000, "too long"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_toml_names_the_remedy(tmp_path, text, message):
    (tmp_path / "a").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "a")


@pytest.mark.filterwarnings("ignore::romocp.errors.Notice")
@given(st.binary() | st.text("ab1.=[]{},\"'\\#\n \xa0").map(str.encode))
def test_any_bytes_give_tables_or_a_message(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    with suppress(InputError):
        assert isinstance(read_toml(tmp_path / "a"), dict)
