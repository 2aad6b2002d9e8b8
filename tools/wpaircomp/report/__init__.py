"""`wpaircomp report`: one page about a run or several, which docs/report.md describes."""

from wpaircomp.report.writing import write_report

__all__ = ["write_report"]
