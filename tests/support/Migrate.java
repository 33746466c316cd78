import org.flywaydb.core.Flyway;
import org.flywaydb.database.postgresql.PostgreSQLConfigurationExtension;

/** Runs Flyway. The arguments are a JDBC URL, a folder, and the version at which to take a baseline first, if any. */
public class Migrate {
    public static void main(String[] arguments) {
        var settings = Flyway.configure().dataSource(arguments[0], null, null).locations("filesystem:" + arguments[1]);
        // With its lock in a transaction, Flyway's own connection would block CREATE INDEX CONCURRENTLY for ever.
        settings.getConfigurationExtension(PostgreSQLConfigurationExtension.class).setTransactionalLock(false);
        if (arguments.length > 2) {
            settings.baselineOnMigrate(true).baselineVersion(arguments[2]);
        }
        settings.outOfOrder(true).load().migrate();
    }
}
