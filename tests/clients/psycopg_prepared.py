"""Prepared statements on a table with a whole price and one with cents. The argument is the connection string."""

import sys

import psycopg

INT8, FLOAT8 = 20, 701

with psycopg.connect(sys.argv[1], autocommit=True) as connection:
    for binary in [False, True]:
        # Whether the first run finds a row or not.
        for first in [0, 9]:
            sql = f"SELECT total, paid FROM t WHERE id = %s -- {binary} {first}"
            for key in [first, 0, 1]:
                cursor = connection.execute(sql, [key], prepare=True, binary=binary)
                assert [column.type_code for column in cursor.description] == [FLOAT8, INT8], cursor.description
                assert cursor.fetchall() == {0: [(91, 1)], 1: [(34.75, 0)], 9: []}[key]

    raw = connection.pgconn
    raw.prepare(b"counts", b"SELECT n FROM t WHERE id = $1")
    assert raw.exec_prepared(b"counts", [b"0"], result_format=1).get_value(0, 0) == (7).to_bytes(8, "big")
    refusal = raw.exec_prepared(b"counts", [b"1"], result_format=1).error_message
    assert b"cached plan must not change result type" in refusal and b"column n" in refusal, refusal

    raw.prepare(b"", b"SELECT total FROM t WHERE id = $1")
    assert [raw.exec_prepared(b"", [key]).get_value(0, 0) for key in [b"0", b"1"]] == [b"91", b"34.75"]
