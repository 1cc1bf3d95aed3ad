"""The decision log: a SQLite file of what nodes decided and why, and the ways to read it.

Writing: `schema.py` is the format, and `store.py` appends to it and prunes it. A real node calls the store
from a worker thread, in `system/log_writer.py`. A simulation calls it through `synchronous.py`, and the API
keeps the latest rows in memory, in `recent.py`.

Reading: `reader.py` merges several files, each a `log_file.py`, and answers a `Query` with rows whose
evidence is plain JSON. `entries.py` turns those back into typed entries, which `why/` puts into sentences.
Nothing here needs a running node.
"""
