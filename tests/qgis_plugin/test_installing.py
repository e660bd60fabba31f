"""A stand-in wheel has no dependencies, so that nothing is downloaded."""

import zipfile
from pathlib import Path

from geodisagg import __version__


def wheel(folder, version):
    name = f"geodisagg-{version}"
    files = {
        "stand_in.py": f"def main(): print('geodisagg {version}', '--progress', sep='\\n')",
        f"{name}.dist-info/METADATA": f"Metadata-Version: 2.1\nName: geodisagg\nVersion: {version}",
        f"{name}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any",
        f"{name}.dist-info/entry_points.txt": "[console_scripts]\ngeodisagg = stand_in:main",
        f"{name}.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(path := folder / f"{name}-py3-none-any.whl", "w") as archive:
        for file, text in files.items():
            archive.writestr(file, text)
    return path


def test_the_offer_leads_to_an_environment_that_survives_later_failures(qgis, tmp_path):
    (folder := tmp_path / "mes téléchargements").mkdir()
    profile = tmp_path / "profil à moi"
    seen = qgis.script(
        "set_up.py",
        wheel(folder, __version__),
        profile,
        GEODISAGG_COMMAND=None,
        PIP_NO_INDEX=1,
    )
    assert seen["offered"] == [["Set up…"], []]
    assert "Run 'Set up geodisagg'" in seen["before"]
    assert "Any earlier environment is unchanged" in seen["failed"]
    assert seen["cancelled"] == "Cancelled."
    assert seen["found"] == seen["command"]
    environment = Path(seen["command"]).parents[1]
    assert set(profile.iterdir()) == {environment, profile / "current.txt"}
