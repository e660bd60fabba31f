"""A result as one HTML file that works offline, and as a summary for notebooks."""

from geodisagg.export.report.page import summary_html, write_report

__all__ = ["summary_html", "write_report"]
