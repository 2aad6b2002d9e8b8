"""`wpaircomp report`: one page about a run or several, which docs/results.md describes."""
