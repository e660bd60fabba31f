"""Retake the pictures of the QGIS tutorial, by following it in QGIS on a virtual display.

In the checkout:  python -m docs._site.screenshots [debian|conda] [FOLDER]

It needs xvfb-run, and the QGIS that the plug-in's tests use.
"""

import shutil
import sys
from pathlib import Path

from PIL import Image

from tests.qgis_plugin.harness import install

SHOWN = Path("/tmp/crops")
"""The pictures show paths, so the folder's name is the same for everyone."""

SETTINGS = r"""[core]
NewsFeed\httpsfeedqgisorg\disabled=true
[app]
news-feed\items\httpsfeedqgisorg\disabled=true
"""


def take(build: str = "conda", folder: str | Path = "docs/start/qgis") -> None:
    SHOWN.mkdir()
    try:
        (home := SHOWN / "home").mkdir()
        qgis = install(build, home)
        shutil.rmtree(qgis.profile / "python")  # QGIS is to install the zip itself
        (qgis.profile / "QGIS" / "QGIS3.ini").write_text(SETTINGS)
        done = qgis.call(
            *("xvfb-run", "--auto-servernum", "--server-args=-screen 0 1400x1000x24"),
            *("timeout", "280", "qgis", "--nologo", "--noversioncheck"),
            *("--code", Path(__file__).with_name("tutorial_in_qgis.py").absolute()),
            QT_QPA_PLATFORM="xcb",
            TMPDIR=home,  # or QGIS would mark every layer as temporary
            TUTORIAL_FOLDER=SHOWN,
        )
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        Path(folder).mkdir(exist_ok=True)
        for picture in SHOWN.glob("*.png"):
            few = Image.open(picture).convert("RGB").quantize(256)
            few.save(Path(folder, picture.name), optimize=True)
    finally:
        shutil.rmtree(SHOWN)


if __name__ == "__main__":
    take(*sys.argv[1:])
