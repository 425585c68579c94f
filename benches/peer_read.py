"""Reads `features`: `peer_read.py READER LAKE`. Prints its size and a sum, then the time without imports.

The reader is `neurolake`, or one of deltalake's engines.
"""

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
    seconds = time.perf_counter() - start

    print(table.num_rows, table.num_columns, pc.sum(table["window_index"]))
    print(seconds, flush=True)

    # deltalake's threads may abort an orderly exit.
    os._exit(0)
