// Runs the server scenarios of @modelcontextprotocol/conformance, and prints each result as JSON.
import { spawnSync } from "node:child_process";
import { globSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { finish, parseHeaders, requireUsage } from "./report.mjs";

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    header: { type: "string", multiple: true, default: [] },
    timeout: { type: "string", default: "120" },
  },
});
requireUsage(positionals.length === 1, "conformance.mjs URL [--header 'Name: value']... [--timeout SECONDS]");

const headers = parseHeaders(options.header);
const folder = mkdtempSync(join(tmpdir(), "toolgate-conformance-"));
process.on("exit", () => rmSync(folder, { recursive: true, force: true }));

const suite = spawnSync(
  process.execPath,
  [
    ...["--import", import.meta.resolve("./conformance-headers.mjs")],
    fileURLToPath(import.meta.resolve("@modelcontextprotocol/conformance/dist/index.js")),
    ...["server", "--url", positionals[0], "--suite", "all", "--output-dir", folder],
  ],
  {
    encoding: "utf8",
    env: { ...process.env, CONFORMANCE_HEADERS: JSON.stringify(headers) },
    timeout: Number(options.timeout) * 1000,
  },
);

function messagesOf(scenario, status) {
  return globSync(`server-${scenario}-[0-9][0-9][0-9][0-9]-*/checks.json`, { cwd: folder })
    .flatMap((file) => JSON.parse(readFileSync(join(folder, file), "utf8")))
    .filter((check) => check.status === status)
    .map((check) => `${check.id}: ${check.errorMessage ?? check.description}`);
}

// The summary is the only place that names a scenario which threw before it saved its checks.
const summary = [...suite.stdout.matchAll(/^[✓✗] (\S+): (\d+) passed, (\d+) failed$/gmu)];
if (summary.length === 0) {
  console.error(`the suite did not finish: ${suite.error ?? suite.stderr}\n${suite.stdout.slice(-500)}`);
  process.exit(1);
}
finish(
  Object.fromEntries(
    summary.map(([, scenario, passed, failed]) => [
      scenario,
      {
        passed: failed === "0",
        checks_passed: Number(passed),
        failures: messagesOf(scenario, "FAILURE"),
        warnings: messagesOf(scenario, "WARNING"),
      },
    ]),
  ),
);
