// Lists and calls tools with version 1 of the official TypeScript SDK, and prints what it saw as client.mjs does.
import { readFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { describeError, finish, parseHeaders, requireUsage, toolResult } from "./report.mjs";

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { server: { type: "string" }, header: { type: "string", multiple: true, default: [] } },
});
const plan = JSON.parse(readFileSync(new URL("servers.json", import.meta.url), "utf8"))[options.server];
requireUsage(positionals.length === 1 && plan?.call, "client-v1.mjs URL --server NAME [--header 'Name: value']...");

const client = new Client({ name: "toolgate-peer", version: "1.0.0" });
const requestInit = { headers: parseHeaders(options.header) };
await client.connect(new StreamableHTTPClientTransport(new URL(positionals[0]), { requestInit }));
const call = (step) => client.callTool(plan[step]).then(toolResult, describeError);
finish({
  tools: (await client.listTools()).tools.map((tool) => tool.name),
  call: await call("call"),
  refusal: await call("refusal"),
  after_refusal: await call("call"),
});
