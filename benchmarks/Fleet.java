import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.logging.LogManager;
import org.flywaydb.core.Flyway;

/**
 * Runs Flyway over many databases in one JVM. The arguments are a file of JDBC URLs and a folder of migrations.
 * For each number on standard input it migrates all the databases, that many at a time, and prints how many
 * migrations it applied.
 */
public class Fleet {
    public static void main(String[] arguments) throws Exception {
        LogManager.getLogManager().reset();
        var tasks = Files.readAllLines(Path.of(arguments[0])).stream().map(url -> migration(url, arguments[1])).toList();
        var input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null; ) {
            var pool = Executors.newFixedThreadPool(Integer.parseInt(line));
            int applied = 0;
            for (var result : pool.invokeAll(tasks)) {
                applied += result.get();
            }
            pool.shutdown();
            System.out.println(applied);
        }
    }

    private static Callable<Integer> migration(String url, String folder) {
        return () -> Flyway.configure()
                .dataSource(url, null, null)
                .locations("filesystem:" + folder)
                .table("peer_history")
                .baselineOnMigrate(true)
                .load()
                .migrate()
                .migrationsExecuted;
    }
}
