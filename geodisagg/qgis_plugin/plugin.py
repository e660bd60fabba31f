"""What QGIS loads and unloads."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import Qgis, QgsApplication
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtGui import QDesktopServices, QIcon
from qgis.PyQt.QtWidgets import QPushButton

from .command import command_setting, environments_folder
from .finding import named_command, unnamed_commands
from .provider import ICON, Provider

HELP = Path(__file__).with_name("help.html")


class Plugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Provider | None = None
        self.help_action: Any = None
        self.offer: Any = None

    def initProcessing(self) -> None:
        """All that ``qgis_process`` calls."""
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()
        self.help_action = self.iface.pluginHelpMenu().addAction(QIcon(ICON), "geodisagg")
        self.help_action.triggered.connect(
            lambda: QDesktopServices.openUrl(QUrl.fromLocalFile(str(HELP)))
        )
        # Only files are looked for, since asking a command its version would delay QGIS's start.
        if not (named_command(command_setting()) or any(unnamed_commands(environments_folder()))):
            self._offer_to_set_up()

    def _offer_to_set_up(self) -> None:
        bar = self.iface.messageBar()
        self.offer = bar.createMessage("geodisagg", "Its command is not installed yet.")
        button = QPushButton("Set up…")
        button.clicked.connect(lambda: self._set_up())
        self.offer.layout().addWidget(button)
        bar.pushWidget(self.offer, Qgis.MessageLevel.Info, 0)

    def _set_up(self) -> None:
        from processing import execAlgorithmDialog

        if execAlgorithmDialog("geodisagg:setup"):
            self._withdraw_offer()

    def _withdraw_offer(self) -> None:
        if self.offer is not None and not sip.isdeleted(self.offer):  # the user may have closed it
            self.iface.messageBar().popWidget(self.offer)
        self.offer = None

    def unload(self) -> None:
        self._withdraw_offer()
        if self.help_action is not None:
            self.iface.pluginHelpMenu().removeAction(self.help_action)
            self.help_action = None
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
