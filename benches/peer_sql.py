"""DuckDB on the files of a lake's tables: `peer_sql.py LAKE QUERY`. Prints the rows, then its time without imports."""

import json
import sys
import time

import duckdb
from deltalake import DeltaTable

if __name__ == "__main__":
    files = {table: DeltaTable(f"{sys.argv[1]}/{table}").file_uris() for table in ["features", "subjects"]}
    start = time.perf_counter()
    connection = duckdb.connect()
    for table, uris in files.items():
        connection.read_parquet(uris).create_view(table)
    rows = connection.sql(sys.argv[2]).fetchall()
    seconds = time.perf_counter() - start
    print(json.dumps(rows))
    print(seconds)
