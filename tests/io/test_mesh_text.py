"""Text as people save it gives the clean file's mesh."""

import re

import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.text import decode
from tests.io.formats.samples import TEXTS, assert_bricks, read, tags_in

SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.replace("bricks", "briques collées").replace(" ", "\xa0").encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "non-breaking spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "padding": lambda text: text.replace("\n", "  \n\n ").encode(),
    "Fortran exponents": lambda text: text.replace("1.25", "0.125D+01").replace("0.5 ", "5.d-1 ").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_however_it_is_saved(tmp_path, name):
    path = tmp_path / f"maillage d'été {name}"
    for save in SAVED.values():
        path.write_bytes(save(TEXTS[name]))
        assert_bricks(read(path)[0], *tags_in(name))


@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if not text.startswith("<")])
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_any_letter_case(tmp_path, name, case):
    (tmp_path / name).write_text(case(TEXTS[name]))
    assert_bricks(read(tmp_path / name)[0], *(case(tag) if isinstance(tag, str) else tag for tag in tags_in(name)))


@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("name", TEXTS)
def test_a_decimal_comma_is_named_with_its_line(tmp_path, name, everywhere):
    text = re.sub(r"\b([01])\.(\d+)(?=[\s,])" if everywhere else r"(1)\.(25)", r"\1,\2", TEXTS[name])
    text = text.replace("mesh v1,3", "mesh v1.3")
    (tmp_path / name).write_text(text)
    line = text.count("\n", 0, re.search(r"\d,\d", text).start()) + 1
    with pytest.raises(InputError, match=f"{name}:{line}: .*decimal comma"):
        read(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "latin-1"])
def test_accents_in_names_survive(tmp_path, encoding):
    (tmp_path / "a.msh").write_bytes(TEXTS["gmsh41.msh"].replace("inlet", "entrée").encode(encoding))
    assert_bricks(read(tmp_path / "a.msh")[0], inlet="entrée")


def test_what_is_no_text_is_refused():
    with pytest.raises(InputError, match="a:2: binary data"):
        decode(b"first line\nsecond\0line", "a")
    with pytest.raises(InputError, match="UTF-16 text is damaged"):
        decode("text".encode("utf-16")[:-1], "a")
