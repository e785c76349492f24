"""The HTML pages and their plots."""

from spillover_assets.report.page.experiment import render, write_report

__all__ = ["render", "write_report"]
