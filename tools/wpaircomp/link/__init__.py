"""`wpaircomp.Link`, with its arrays and symbols."""
