import java.sql.Connection;
import java.sql.Date;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Timestamp;
import java.util.TimeZone;

/** The driver names a statement on its fifth run, and reads binary from the sixth. The arguments are the address and the token. */
public class Jdbc {
    static final int RUNS = 8;

    static void expect(Object found, Object wanted) {
        if (!wanted.equals(found)) {
            throw new AssertionError("found " + found + ", wanted " + wanted);
        }
    }

    static ResultSet first(PreparedStatement statement, Object parameter) throws SQLException {
        statement.setObject(1, parameter);
        ResultSet rows = statement.executeQuery();
        expect(rows.next(), true);
        return rows;
    }

    static void aWholePriceIsFollowedByOneWithCents(Connection connection) throws SQLException {
        PreparedStatement statement = connection.prepareStatement("SELECT total, paid, total * 2 FROM t WHERE id = ?");
        for (int run = 0; run < RUNS; run++) {
            expect(first(statement, 0).getDouble(1), 91.0);
        }
        ResultSet rows = first(statement, 1);
        expect(rows.getDouble(1) + " " + rows.getBoolean(2) + " " + rows.getDouble(3), "34.75 false 69.5");
    }

    /** The driver prepares the statement again by itself. */
    static void aValueOfAnotherTypeArrives(Connection connection) throws SQLException {
        PreparedStatement statement = connection.prepareStatement("SELECT n FROM t WHERE id = ?");
        for (int run = 0; run < RUNS; run++) {
            expect(first(statement, 0).getLong(1), 7L);
        }
        expect(first(statement, 1).getString(1), "many");
    }

    static void datesMatch(Connection connection) throws SQLException {
        for (Object day : new Object[] {Date.valueOf("2024-03-02"), Timestamp.valueOf("2024-03-02 00:00:00")}) {
            PreparedStatement statement = connection.prepareStatement("SELECT total FROM t WHERE day = ?");
            for (int run = 0; run < RUNS; run++) {
                expect(first(statement, day).getDouble(1), 34.75);
                expect(String.valueOf(statement.getWarnings()), "null");
            }
        }
    }

    static void aColumnIsDropped(Connection connection) throws SQLException {
        PreparedStatement statement = connection.prepareStatement("SELECT * FROM t WHERE id = ?");
        for (int run = 0; run < RUNS; run++) {
            expect(first(statement, 0).getLong("n"), 7L);
        }
        connection.createStatement().execute("ALTER TABLE t DROP COLUMN paid");
        connection.createStatement().execute("ALTER TABLE t ADD COLUMN extra INTEGER DEFAULT 3");
        expect(first(statement, 0).getLong("n"), 7L);
    }

    public static void main(String[] arguments) throws SQLException {
        TimeZone.setDefault(TimeZone.getTimeZone("Asia/Kolkata"));
        try (Connection connection = DriverManager.getConnection("jdbc:postgresql://" + arguments[0] + "/trawl", "me", arguments[1])) {
            aWholePriceIsFollowedByOneWithCents(connection);
            aValueOfAnotherTypeArrives(connection);
            datesMatch(connection);
            aColumnIsDropped(connection);
        }
    }
}
