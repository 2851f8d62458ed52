"""Compares trawl with PostgreSQL. The arguments are a function of this file, and the two connection strings."""

import datetime
import sys

import psycopg
from psycopg.pq import DiagnosticField

PART, OURS, REAL = sys.argv[1:]
failures = []


class Client:
    def __init__(self, address, **options):
        self.connection = psycopg.connect(address, autocommit=True, **options)
        self.notices = []
        self.connection.add_notice_handler(lambda notice: self.notices.append(notice.message_primary))

    def run(self, sql, *values, types=None, binary=False):
        """The rows as bytes, or the SQLSTATE. Values are sent without a type."""
        self.notices.clear()
        sql, *values = (part.encode() if isinstance(part, str) else part for part in [sql, *values])
        raw = self.connection.pgconn
        result = raw.exec_params(sql, values, types or [0] * len(values), [binary] * len(values)) if values else raw.exec_(sql)
        rows = [[result.get_value(row, column) for column in range(result.nfields)] for row in range(result.ntuples)]
        return result.error_field(DiagnosticField.SQLSTATE) or rows


def expect(found, wanted, what):
    if found != wanted:
        failures.append(f"{what}: found {found}, wanted {wanted}")


def ids(condition):
    return f"SELECT id FROM t WHERE {condition} ORDER BY id"


def parameters():
    ours, real = Client(OURS), Client(REAL)
    for sql, *values in [
        (ids("paid = $1"), "true"),
        (ids("$1 <> paid"), "F"),
        (ids("coalesce(paid, false) IN ($1)"), "no"),
        (ids("$1 AND (id > 2) = $2"), "t", "false"),
        (ids("day = $1"), "2024-03-02 +05:30"),
        (ids("day >= $1"), "2024-03-02 00:00:00-08"),
        (ids("day IN ($1, $2)"), "2024-3-1", "2024-03-03T00:00:00.000Z"),
        (ids("date(sold_at) = $1"), "2024-03-02 +00"),
        (ids("sold_at <= $1"), "2024-03-02"),
        (ids("sold_at BETWEEN $1 AND $2"), "2024-03-02T00:00:00.000+00:00", "2024-03-02T10:15:00.500Z"),
        (ids("seen_at = $1"), "2024-03-02 00:30:00+02"),
        (ids("seen_at > $1"), "2024-03-02 10:15:00.25+00"),
        (ids("opens <= $1"), "8:30"),
        (ids("coalesce(total, 0) < $1"), "10"),
        (ids("total * $1 > $2"), "2", "69.5"),
        (ids("abs(weight - $1) < $2"), "1", "0.6"),
        (ids("CASE WHEN paid THEN total ELSE $1 END > $2"), "50", "9.75"),
        (ids("CASE day WHEN $1 THEN true END"), "2024-03-02 +00"),
        (ids("(day, id) > ($1, $2)"), "2024-03-02 +00", "2"),
        (ids("day IN (SELECT max(day) FROM t WHERE paid = $1)"), "true"),
        (ids("(SELECT max(total) FROM t) > $1") + " LIMIT $2 OFFSET $3", "99", "2", "1"),
        (ids("note IN ($1, $2, $3)"), "007", "true", "2024-03-02 +00"),
        (ids("lower(note) = $1"), "007"),
        ("SELECT day FROM t GROUP BY day HAVING max(total) > $1 ORDER BY day", "40"),
        ("SELECT count(*) FILTER (WHERE paid = $1) FROM t", "true"),
        ("SELECT id FROM t ORDER BY coalesce(total, 0) > $1, id", "40"),
        ("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i + 0 < $1) SELECT max(i) FROM n", "4"),
        ("INSERT INTO t(id, paid, day, sold_at, note) VALUES ($1, $2, $3, $4, $5)", "6", "t", "2024-04-01 +02", "2024-04-01T07:00:00Z", "1.10"),
        ("INSERT INTO t(id, paid, day) SELECT $1, $2, $3", "7", "false", "2024-04-02 +00"),
        ("INSERT INTO t(id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET paid = $2", "7", "true"),
        ("UPDATE t SET (sold_at, note) = ($1, $2) WHERE day = $3", "2024-04-02", "true", "2024-04-02 +00"),
        ("SELECT id, day, sold_at, note FROM t WHERE paid AND id > $1 ORDER BY id", "5"),
        (ids("id = $1"), "seven"),
    ]:
        wanted = real.run(sql, *values)
        assert wanted or not sql.startswith("SELECT"), sql
        expect((ours.run(sql, *values), ours.notices), (wanted, []), f"{sql} with {values}")

    midnight = datetime.datetime(2024, 3, 2)
    for condition, value in [
        ("day >= %s", midnight),
        ("day >= %s", midnight.replace(hour=1)),
        ("sold_at <= %s", midnight.date()),
        ("seen_at = %s", midnight.replace(tzinfo=datetime.timezone.utc)),
    ]:
        for placeholder in ["%t", "%b"]:
            sql = ids(condition.replace("%s", placeholder))
            expect(*(side.connection.execute(sql, [value]).fetchall() for side in [ours, real]), f"{sql} with {value}")

    # Columns that PostgreSQL cannot have.
    ours.run("CREATE TABLE loose(code STRING, n, day TEXT, data BLOB, flag BOOLEAN)")
    ours.run("INSERT INTO loose VALUES ('NO', 7, '2024-03-02', x'01', 't')")
    expect(ours.run("SELECT 1 FROM loose WHERE flag = $1", "t", types=[16]), [], "a boolean beside text")
    expect(["meets text" in notice for notice in ours.notices], [True], "the warnings of a boolean beside text")
    for condition, value, count, warning in [
        ("code = $1", "NO", 1, None),
        ("flag = $1", "t", 1, None),
        ("flag = $1", "true", 0, "meets text"),
        ("n = $1", "7", 1, None),
        ("data = $1", "\\x01", 1, None),
        ("day = $1", "2024-03-02", 1, None),
        ("day = $1", "2024-03-02 +00", 0, "meets text"),
        ("json_extract('[7]', '$[0]') = $1", "7", 0, "stays text"),
    ]:
        expect(ours.run(f"SELECT count(*) FROM loose WHERE {condition}", value), [[b"%d" % count]], condition)
        expect([warning in notice for notice in ours.notices], [True] if warning else [], f"the warnings of {condition}")
    for condition, value, warning in [("day = $1", "2024-03-02 10:00", "time of day"), ("sold_at = $1", "2024-03-02 00:00+02", "zone")]:
        expect(ours.run(ids(condition), value), real.run(ids(condition), value), condition)
        expect([warning in notice for notice in ours.notices], [True], f"the warnings of {condition}")


def warnings():
    ours, real = Client(OURS), Client(REAL)
    for sql, words in [
        ("SELECT CAST(sold_at AS date) FROM t", "date(x)"),
        ("SELECT CAST(day AS timestamp with time zone) FROM t", "datetime(x)"),
        ("SELECT CAST('true' AS boolean)", "makes 0"),
        ("SELECT CAST(total AS integer) FROM t", "rounding"),
        ("SELECT CAST(total AS numeric(10, 1)) FROM t", "round(x, digits)"),
        ("SELECT CAST(note AS varchar(2)) FROM t", "substr"),
        ("SELECT CURRENT_DATE - 7", "-7 days"),
        ("SELECT max(day) - min(day) FROM t WHERE id < 5", "julianday"),
        (ids("day + 1 > date(sold_at)"), "julianday"),
        ("SELECT total / 2 FROM t", "remainder"),
        ("SELECT sum(id) / 2 FROM t", "remainder"),
        ("SELECT total % 2 FROM t", "mod"),
        ("SELECT 1 / 0", "NULL"),
        ("SELECT 'a' || 1 + 2", "||"),
        (ids("note LIKE 'gift%'"), "case"),
        (ids("paid = 'true'"), "write 1"),
        (ids("coalesce(total, 0) < '10'"), "write 10"),
        (ids("sold_at <= '2024-03-02'"), "write '2024-03-02 00:00:00'"),
        ("SELECT total FROM t ORDER BY total", "NULLS FIRST"),
        ("SELECT random() < 1 AND random() >= 0 AND random() <> round(random())", "64-bit"),
        ("SELECT id[1] FROM t", "alias"),
        ("SELECT substr('abc', -1)", "from the end"),
        ("SELECT 1 UNION SELECT 2 INTERSECT SELECT 2", "INTERSECT"),
        ("SELECT date '2024-01-01' FROM (SELECT 1 AS date) AS one", "alias"),
    ]:
        expect(ours.run(sql) != real.run(sql), True, f"whether {sql} differs")
        expect([words in notice for notice in ours.notices], [True], f"the warnings of {sql}, {ours.notices}")
    for sql in [
        "SELECT id / 2, CAST(id AS text), CAST(id AS integer), total + 1 FROM t WHERE id = 2",
        ids("note LIKE '0%' OR note = '7' OR total > '90' OR paid = true"),
        ids("day BETWEEN '2024-03-02' AND '2024-03-03' AND sold_at >= '2024-03-02' AND '2024-03-03' > sold_at"),
        "SELECT total FROM t ORDER BY total NULLS LAST LIMIT 0",
        "SELECT 1 FROM t ORDER BY random()",
        "SELECT CAST(round(total) AS integer), CAST('12' AS integer) FROM t WHERE id = 2",
    ]:
        expect((ours.run(sql), ours.notices), (real.run(sql), []), sql)
    ours.run("SET TIME ZONE 'Asia/Tokyo'; SELECT CURRENT_DATE")
    expect(["in UTC" in notice for notice in ours.notices], [True], "the warning of a zone")
    ours.run("SET trawl.dialect_warnings = off; SELECT CURRENT_DATE - 7")
    expect(ours.notices, [], "warnings that are off")


def encodings():
    def compare(sides, *arguments, **options):
        expect(*(side.run(*arguments, **options) for side in sides), arguments)

    sides = Client(OURS), Client(REAL)
    compare(sides, b"INSERT INTO t(id, note) VALUES (6, 'caf\xe9')")
    compare(sides, b"INSERT INTO t(id, note) VALUES ($1, 'caf\xe9')", "6")
    for types, binary in [([0], False), ([25], False), ([25], True), ([1043], True), ([114], True)]:
        compare(sides, "INSERT INTO t(id, note) VALUES (6, $1)", b'"caf\xe9"', types=types, binary=binary)
    compare(sides, "SELECT count(*) FROM t")

    compare(sides, "SET client_encoding = 'latin1'")
    compare(sides, b"INSERT INTO t(id, note) VALUES (6, 'caf\xe9'), (7, $1)", b"\xfcber")
    compare(sides, "SELECT note FROM t WHERE id > 4 ORDER BY id")
    for side in sides:
        expect(side.connection.execute('SELECT 1 AS "é", 2 AS b').description[0].name, "é", "a column's name")
    expect(b"no such column: \xe9" in sides[0].connection.pgconn.exec_(b"SELECT \xe9").error_message, True, "an error's text")

    sides = [Client(address, client_encoding="WIN1252") for address in [OURS, REAL]]
    compare(sides, b"UPDATE t SET note = '\x80' WHERE id = 7")
    compare(sides, "SET NAMES 'LATIN1'")
    compare(sides, "SELECT note FROM t WHERE id = 7")
    compare(sides, "SET client_encoding = 'UTF8'")
    compare(sides, "SELECT note FROM t WHERE id > 4 ORDER BY id")
    try:
        Client(OURS, client_encoding="SJIS")
        failures.append("SJIS was accepted")
    except psycopg.OperationalError as error:
        expect("LATIN1" in str(error), True, error)


def transactions():
    # Statements that a bar parts are sent one by one. PostgreSQL is asked again only while its transaction has not failed.
    for script in [
        "BEGIN | SET transaction_read_only = on",
        "BEGIN | SET LOCAL \"Transaction_Read_Only\" TO 'yes'",
        "BEGIN | SET SESSION TRANSACTION READ ONLY",
        "BEGIN | SET LOCAL TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY",
        "BEGIN | SELECT set_config('transaction_read_only', 'on', true)",
        "START TRANSACTION READ ONLY NOT DEFERRABLE | COMMIT AND CHAIN",
        "BEGIN WORK READ ONLY | ROLLBACK AND CHAIN | END TRANSACTION AND CHAIN;;",
        "BEGIN READ ONLY | ABORT AND NO CHAIN",
        "BEGIN READ ONLY | RESET ALL",
        "BEGIN READ ONLY | BEGIN",
        "BEGIN READ ONLY | SET default_transaction_read_only = off",
        "BEGIN READ ONLY | SET TRANSACTION READ WRITE",
        "BEGIN READ ONLY | SELECT 1 | SET TRANSACTION READ WRITE",
        "BEGIN READ ONLY | SELECT 1 | BEGIN READ WRITE",
        "BEGIN READ ONLY | SELECT set_config('transaction_read_only', 'off', false)",
        "BEGIN READ ONLY | SAVEPOINT a | SET transaction_read_only = off",
        "BEGIN READ ONLY | SAVEPOINT a | ROLLBACK TO a | RELEASE a",
        "BEGIN | SAVEPOINT a | SET TRANSACTION READ ONLY | ROLLBACK TO SAVEPOINT a",
        "SET transaction_read_only = on",
        "SET default_transaction_read_only = tr",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY | BEGIN | RESET default_transaction_read_only",
        "SET SESSION SESSION CHARACTERISTICS AS TRANSACTION READ ONLY | BEGIN READ WRITE | COMMIT AND CHAIN",
        "SELECT set_config('default_transaction_read_only', 'on', false)",
        "SET default_transaction_read_only = on | BEGIN | SET default_transaction_read_only = off | ROLLBACK",
        "COMMIT AND CHAIN",
        "SET application_name = a | BEGIN | SET application_name = b | ROLLBACK",
        "SET application_name = a | BEGIN | RESET ALL | ROLLBACK",
        "BEGIN | SET application_name = a | SET LOCAL application_name = b | COMMIT",
        "BEGIN | SET LOCAL application_name = a | SET application_name = b | COMMIT",
        "SET application_name = a | BEGIN | SET LOCAL application_name TO DEFAULT | COMMIT",
        "BEGIN | SET application_name = a | SAVEPOINT s | SET application_name = b | ROLLBACK TO s | COMMIT",
        "BEGIN | SAVEPOINT s | SET LOCAL application_name = a | RELEASE s | COMMIT AND CHAIN",
        "BEGIN | SELECT set_config('application_name', 'a', false) | ROLLBACK",
        "SET application_name = a; SELECT nope",
        "SET application_name = a; COMMIT; SET application_name = b; SELECT nope",
        "SET application_name = a; BEGIN | ROLLBACK",
    ]:
        sides = Client(OURS), Client(REAL)
        steps = [each for step in script.split(" | ") for each in [step, "SHOW application_name", "SHOW transaction_read_only"]]
        for step in [*steps, "DELETE FROM t WHERE id = 0"]:
            found, wanted = (side.run(step) for side in sides)
            if wanted == b"25P02":
                expect(sides[0].run("DELETE FROM t WHERE id = 0"), b"25006", f"a write after {script}")
                break
            expect(found, wanted, f"{step} in {script}")
            expect(*(side.connection.info.parameter_status("application_name") for side in sides), f"the report of {step}")

    for options in ["-c default_transaction_read_only=on", "--default-transaction-read-only=1", r"-cdefault_transaction_read_only=\o\n"]:
        for address in [OURS, REAL]:
            client = Client(address, options=options)
            expect(client.run("DISCARD ALL") or client.run("DELETE FROM t WHERE id = 0"), b"25006", options)
            expect(client.connection.info.parameter_status("default_transaction_read_only"), "on", options)
    client = Client(OURS)
    expect(client.run("BEGIN READ ONLY; RESET transaction_read_only"), b"0A000", "a reset")


{part.__name__: part for part in [parameters, warnings, encodings, transactions]}[PART]()
sys.exit("\n".join(failures) or None)
