from geodisagg_qgis.command import run_command
from qgis.core import QgsApplication, QgsProcessingFeedback


def main(*arguments):
    provider = QgsApplication.processingRegistry().providerById("geodisagg")
    return [provider.name(), run_command(list(arguments), QgsProcessingFeedback())]
