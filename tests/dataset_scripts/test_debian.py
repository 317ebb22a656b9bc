"""The Debian script, on a small file in the format of Translation-en."""

import pytest

LONG = " ".join(f"word{number}" for number in range(20))
ENTRIES = [
    f"Package: saw\nDescription-md5: 1\nDescription-en: it cuts\n {LONG}\n  of wood\n .\n More.\n",
    f"Package: saw-doc\nDescription-md5: 2\nDescription-en: manual\n {LONG} of wood\n .\n Docs.\n",
    "Package: awl\nDescription-md5: 3\nDescription-en: it pricks\n Too short.\n",
    f"Package: axe\nDescription-md5: 4\nDescription-en: it splits\n Logs: {LONG}\n",
]


def test_a_family_is_used_once_whatever_the_files_order(definitions):
    read = definitions("debian.py").read_packages
    packages = read("\n".join(ENTRIES))
    assert list(packages.items()) == list(read("\n".join(ENTRIES[::-1])).items())
    assert packages.pop("axe") == ("it splits", f"Logs: {LONG}")
    assert packages in (
        {"saw": ("it cuts", f"{LONG} of wood More.")},
        {"saw-doc": ("manual", f"{LONG} of wood Docs.")},
    )


def test_a_file_without_descriptions_says_how_to_get_them(script, tmp_path, capsys):
    (tmp_path / "empty").touch()
    with pytest.raises(SystemExit):
        script("debian.py", "--source", tmp_path / "empty")
    assert "Acquire::Languages=en" in capsys.readouterr().err
