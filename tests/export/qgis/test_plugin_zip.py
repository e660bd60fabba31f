import ast
import shutil
import sys
import zipfile
from configparser import ConfigParser
from email import message_from_string

import pytest

from geodisagg import __version__
from geodisagg.export.qgis import plugin_zip
from tests.needs import CHECKOUT
from tests.test_cli import call


@pytest.fixture
def packed(tmp_path):
    assert call("plugin", "-o", tmp_path / "plugin.zip").exit_code == 0
    with zipfile.ZipFile(tmp_path / "plugin.zip") as archive:
        names = archive.namelist()
        assert all(name.startswith("geodisagg_qgis/") for name in names)
        return {name.partition("/")[2]: archive.read(name) for name in names}


def test_it_holds_what_the_repository_asks_for(packed):
    metadata = ConfigParser()
    metadata.read_string(packed["metadata.txt"].decode())
    general = metadata["general"]
    assert general["version"] == __version__
    assert all(general[key] for key in ("name", "description", "about", "qgisMinimumVersion"))
    assert packed[general["icon"]].startswith(b"\x89PNG")
    assert packed["LICENSE"] == (CHECKOUT / "LICENSE").read_bytes()
    assert {"__init__.py", "help.html"} <= set(packed)
    assert not any("__pycache__" in name for name in packed)


def test_contacts_come_from_the_package():
    metadata = message_from_string(
        "Author-email: Team <team@example.org>\nProject-URL: Issues, https://example.org/a%20b"
    )
    found = plugin_zip.contacts(metadata)
    assert (found["email"], found["tracker"]) == ("team@example.org", "https://example.org/a%%20b")


def test_a_later_copy_of_the_sources_gives_the_same_bytes(packed, tmp_path, monkeypatch):
    copy = shutil.copytree(plugin_zip.SOURCE, tmp_path / "copy", copy_function=shutil.copyfile)
    (copy / "plugin.py").chmod(0o700)
    monkeypatch.setattr(plugin_zip, "SOURCE", copy)
    plugin_zip.write_plugin(tmp_path / "again.zip")
    assert (tmp_path / "again.zip").read_bytes() == (tmp_path / "plugin.zip").read_bytes()


def test_it_is_python_3_9_and_imports_only_qgis_and_the_standard_library(packed):
    imported = set()
    for name in (name for name in packed if name.endswith(".py")):
        for node in ast.walk(ast.parse(packed[name], feature_version=(3, 9))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    assert imported - sys.stdlib_module_names == {"qgis", "processing"}
    assert "tomllib" not in imported


def test_another_ending_is_refused(tmp_path):
    assert "must end in .zip" in call("plugin", "-o", tmp_path / "study.toml").stderr
