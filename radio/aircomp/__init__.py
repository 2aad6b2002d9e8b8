"""The link's mathematics, with no I/O. The nodes and the model back end both call it.

Citations such as [LZGH18] refer to the bibliography in docs/model.md.
"""
