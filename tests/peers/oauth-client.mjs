// Calls a tool with the official TypeScript SDK, knowing only the MCP URL and its own credentials.
// Prints the result, and every HTTP exchange on the way, as JSON.
import { parseArgs } from "node:util";
import { Client, ClientCredentialsProvider, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { describeError, finish, parseHeaders, requireUsage, toolResult } from "./report.mjs";

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    "client-id": { type: "string" },
    "client-secret": { type: "string" },
    tool: { type: "string" },
    arguments: { type: "string", default: "{}" },
    header: { type: "string", multiple: true, default: [] },
  },
});
requireUsage(
  positionals.length === 1 && options["client-id"] && options["client-secret"] && options.tool,
  "oauth-client.mjs URL --client-id ID --client-secret SECRET --tool NAME [--arguments JSON] " +
    "[--header 'Name: value']...",
);

const exchanges = [];

async function recordingFetch(url, init) {
  // The client goes wherever metadata sends it, and a wrong default must not take it off this machine.
  if (!["127.0.0.1", "localhost"].includes(new URL(url).hostname)) {
    throw new Error(`the client was sent to ${url}, which is not on this machine`);
  }
  const response = await fetch(url, init);
  exchanges.push({
    method: init?.method ?? "GET",
    url: String(url),
    status: response.status,
    challenge: response.headers.get("www-authenticate"),
  });
  return response;
}

const authProvider = new ClientCredentialsProvider({
  clientId: options["client-id"],
  clientSecret: options["client-secret"],
});
const transport = new StreamableHTTPClientTransport(new URL(positionals[0]), {
  authProvider,
  fetch: recordingFetch,
  requestInit: { headers: parseHeaders(options.header) },
});
const client = new Client({ name: "toolgate-peer", version: "1.0.0" });

async function callTool() {
  await client.connect(transport);
  return toolResult(await client.callTool({ name: options.tool, arguments: JSON.parse(options.arguments) }));
}

const call = await callTool().catch(describeError);
const token = authProvider.tokens()?.access_token ?? null;
const payload = token?.split(".")[1];
const claims = payload ? JSON.parse(Buffer.from(payload, "base64url")) : null;
finish({ call, exchanges, token, claims });
