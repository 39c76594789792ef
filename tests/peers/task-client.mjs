// Runs a tool of server-everything as a task, with version 1 of the official TypeScript SDK, and prints what it saw.
import { parseArgs } from "node:util";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { ElicitRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { finish, parseHeaders, requireUsage } from "./report.mjs";

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { header: { type: "string", multiple: true, default: [] } },
});
requireUsage(positionals.length === 1, "task-client.mjs URL [--header 'Name: value']...");

const client = new Client({ name: "toolgate-peer", version: "1.0.0" }, { capabilities: { elicitation: { form: {} } } });
let questions = 0;
client.setRequestHandler(ElicitRequestSchema, () => {
  questions += 1;
  return { action: "accept", content: { interpretation: "programming" } };
});
const requestInit = { headers: parseHeaders(options.header) };
await client.connect(new StreamableHTTPClientTransport(new URL(positionals[0]), { requestInit }));

const call = { name: "simulate-research-query", arguments: { topic: "python", ambiguous: true } };
const ids = new Set();
let last;
for await (last of client.experimental.tasks.callToolStream(call, undefined, { task: {} })) {
  if (last.task) ids.add(last.task.taskId);
}
const { tasks } = await client.experimental.tasks.listTasks();
finish({ ids: [...ids], listed: tasks.map((task) => task.taskId), questions, last: last.error?.message ?? last.type });
