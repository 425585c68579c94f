"""Reads `features`: `peer_read.py READER LAKE`. Prints its size and a sum, then the time without imports.

The reader is `neurolake`, or one of deltalake's engines. Its time includes touching every page of the table.
"""

import mmap
import os
import sys
import time
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.dataset  # noqa: F401 (deltalake would import it while it is timed)
from deltalake import DeltaTable

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1] / "python"))
    import neurolake

    reader, lake = sys.argv[1:]
    start = time.perf_counter()
    if reader == "neurolake":
        table = neurolake.sql(lake, "SELECT * FROM features")
    else:
        table = DeltaTable(f"{lake}/features").to_pyarrow_table(engine=reader)
    # A reader that maps its memory pays for that here.
    for column in table.columns:
        for buffer in filter(None, (buffer for chunk in column.chunks for buffer in chunk.buffers())):
            bytes(memoryview(buffer)[:: mmap.PAGESIZE])
    seconds = time.perf_counter() - start

    print(table.num_rows, table.num_columns, pc.sum(table["window_index"]))
    print(seconds, flush=True)

    # deltalake's threads may abort an orderly exit.
    os._exit(0)
