"""`why`: the log's rows, put into sentences.

`history.py` fetches one node's latest rows as typed entries. `path.py` and `role.py` each pick the row that
describes the present, and tell what led to it. The cause that they give is the one that the node logged with
that row, or follows from the row's own code and figures, so that `why` agrees with what the node said then.
"""
