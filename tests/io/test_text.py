"""Encodings, for texts with too few letters to tell a language by."""

import pytest

from jaxfill.io import text

ROWS = "21;-51,6;-2,31\n"
HEADS = ["µ\n", "Müller\n", "ÅÄ,Ö\n", "±½²\n", "“Ärger” \N{EN DASH} 5 €\n", "Cz\n", "#,;;--**\n"]
WIDE_HEADS = ["T [°C];U [µV];R [kΩ]\n", "Единица,мкВ\n", "a,\N{MINUS SIGN}1.5\n", "名前,山田,Cz\n"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_short_and_long_texts_are_read_exactly(encoding):
    for head in HEADS + WIDE_HEADS * (encoding in UNICODE):
        for rest in ("", "\n", ROWS, ROWS + "\n", ROWS * 200):
            is_marked = encoding not in ("utf-16-le", "utf-16-be")
            if is_marked or ROWS in rest:
                assert text.decode_exactly((head + rest).encode(encoding)) == head + rest


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_a_file_s_first_umlaut_may_come_anywhere(tmp_path, encoding):
    for before in (*range(1020, 1026), *range(2044, 2050), 100_000):
        content = (ROWS * 10_000)[:before] + "Übung ä\n"
        (path := tmp_path / "in.csv").write_bytes(content.encode(encoding))
        with text.open_text(path, text.encoding_of_file(path)) as file:
            assert file.read().removeprefix("\ufeff") == content


@pytest.mark.parametrize("content", [b"", bytes(99), bytes(range(256)), b"\xff\xfea\0b", b"\x81"])
def test_any_bytes_give_a_text_for_the_reader_to_refuse(content):
    assert isinstance(text.decode(content), str)
