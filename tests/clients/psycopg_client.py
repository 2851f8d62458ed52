"""psycopg 3 against a network whose owners p0 and p1 are online, and p2 is not. The argument is the connection string."""

import datetime
import decimal
import sys
import threading
import uuid

import psycopg

ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n"


def refused(error, words, action, *arguments):
    try:
        action(*arguments)
    except error as caught:
        assert words in str(caught), caught
    else:
        raise AssertionError(f"{action} {arguments} succeeded")


def values_keep_their_types(connection):
    sent = [2**62, -7, 1.5, "it's ø", b"\x00\xff", None, True, decimal.Decimal("-12345.0675"), 10**17]
    sent += [datetime.date(2024, 1, 31), datetime.datetime(1999, 12, 31, 23, 5, 7)]
    wanted = (2**62, -7, 1.5, "it's ø", b"\x00\xff", None, 1, -12345.0675, 10**17, "2024-01-31", "1999-12-31 23:05:07")
    sent += [datetime.datetime.fromisoformat("2024-01-31T15:05:00.500+02:00"), datetime.time(7, 5, 0, 250000), uuid.UUID(int=255)]
    wanted += ("2024-01-31 13:05:00.5", "07:05:00.25", "00000000-0000-0000-0000-0000000000ff")
    for placeholder in ["%s", "%t", "%b"]:
        for binary in [False, True]:
            for prepare in [False, True]:
                sql = "SELECT " + ", ".join([placeholder] * len(sent))
                row = connection.execute(sql, sent, binary=binary, prepare=prepare).fetchone()
                assert row == wanted and list(map(type, row)) == list(map(type, wanted)), (placeholder, binary, row)
    assert connection.execute("SELECT count(*) FROM t HAVING count(*) > %s", ["1"]).fetchall() == [(2,)]


def a_partial_answer_is_a_notice_or_an_error(connection, notices):
    assert connection.execute("SELECT sum(a) FROM t").fetchone() == (3,)
    assert "1 of 3 owners missing: p2 (offline" in notices[-1], notices
    connection.execute("SET trawl.partial = 'error'")
    refused(psycopg.OperationalError, "p2 (offline", connection.execute, "SELECT sum(a) FROM t")
    connection.execute("RESET trawl.partial")
    refused(psycopg.errors.UndefinedColumn, "did you mean a?", connection.execute, "SELECT aa FROM t")
    connection.rollback()


def a_rollback_never_pretends(connection, notices):
    connection.cursor().executemany("INSERT INTO t VALUES (%s)", [[10], [20]])
    assert any("cannot roll it back" in notice for notice in notices), notices
    refused(psycopg.NotSupportedError, "has committed 2", connection.rollback)
    assert connection.execute("DELETE FROM t WHERE a >= %s RETURNING a", [10]).fetchall() == [(10,), (20,)]
    connection.commit()
    connection.read_only = True
    refused(psycopg.errors.ReadOnlySqlTransaction, "read-only", connection.execute, "DELETE FROM t")
    connection.rollback()
    connection.read_only = False


def a_query_can_be_cancelled(connection):
    connection.execute("SET trawl.timeout = '1min'")
    done = threading.Event()

    def keep_cancelling():
        while not done.wait(0.2):
            connection.cancel()

    canceller = threading.Thread(target=keep_cancelling)
    canceller.start()
    try:
        refused(psycopg.errors.QueryCanceled, "user request", connection.execute, ENDLESS)
    finally:
        done.set()
        canceller.join()
    assert connection.execute("SELECT 1").fetchone() == (1,)


def main():
    with psycopg.connect(sys.argv[1]) as connection:
        notices = []
        connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        values_keep_their_types(connection)
        a_partial_answer_is_a_notice_or_an_error(connection, notices)
        a_rollback_never_pretends(connection, notices)
        a_query_can_be_cancelled(connection)


main()
