import pytest

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.xml import parse_xml


def parsed(tmp_path, data):
    (tmp_path / "model.xml").write_bytes(data)
    return parse_xml(tmp_path / "model.xml")


@pytest.mark.parametrize(
    ("saved_as", "declared", "name"),
    [
        ("utf-8", "UTF-8", "Kühler"),
        ("utf-8", "utf-16", "Kühler"),
        ("utf-8-sig", "ISO-8859-1", "Kühler"),
        ("utf-16", "UTF-8", "Kühler"),
        ("utf-16-be", "UTF-16", "Kühler"),
        ("utf-16-le", "UTF-16", "Kühler"),
        ("utf-32", "UTF-32", "Kühler"),
        ("cp1252", "windows-1252", "Kühler€"),
        ("shift_jis", "Shift_JIS", "ポンプ"),
    ],
)
def test_encodings(tmp_path, saved_as, declared, name):
    text = f'<?xml version="1.0" encoding="{declared}"?>\r\n<!DOCTYPE a>\r\n<a name="{name}"/>'
    assert parsed(tmp_path, text.encode(saved_as)).get("name") == name


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b" \n", "is empty"),
        (b"<a>\n<b>\n</a>", "line 3, column 3: malformed XML, mismatched tag"),
        (b'\n\n<?xml version="1.0"?>\n<a>\n</b>', "line 5.*mismatched tag"),
        (b"<a>\n\xfc</a>", "line 2: byte 0xfc is not valid utf-8"),
        (b'<?xml version="1.0" encoding="ansi-ish"?><a/>', "'ansi-ish' is unknown"),
        (b'<!DOCTYPE a [<!ENTITY x "y"><!ENTITY z "&x;&x;">]><a>&z;</a>', "Entity expansion"),
        (b'<!DOCTYPE a [<!ENTITY x SYSTEM "other.xml">]><a>&x;</a>', "external entities"),
        (b'<!DOCTYPE a SYSTEM "a.dtd">\n<a>&x;</a>', "line 2.*undefined entity"),
    ],
)
def test_bad_files_are_refused(tmp_path, data, message):
    with pytest.raises(FileFormatError, match=f"model.xml.*{message}"):
        parsed(tmp_path, data)
