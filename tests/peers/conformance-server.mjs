// Serves conformance-catalog.mjs over Streamable HTTP on a free loopback port, and prints its URL.
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { InMemoryEventStore } from "@modelcontextprotocol/sdk/examples/shared/inMemoryEventStore.js";
import { createMcpExpressApp } from "@modelcontextprotocol/sdk/server/express.js";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import * as mcp from "@modelcontextprotocol/sdk/types.js";
import { prompts, resources, template, tools } from "./conformance-catalog.mjs";
import { listenOnLoopback } from "./report.mjs";

function lookUp(table, name) {
  if (!Object.hasOwn(table, name)) {
    throw new mcp.McpError(mcp.ErrorCode.InvalidParams, `there is no ${name}`);
  }
  return table[name];
}

const listed = (table, details) =>
  Object.entries(table).map(([name, item]) => ({ name, description: name, ...details(item, name) }));

function mcpServer() {
  const server = new Server(
    { name: "conformance-server", version: "1.0.0" },
    { capabilities: { tools: {}, prompts: {}, resources: { subscribe: true }, logging: {}, completions: {} } },
  );
  const on = server.setRequestHandler.bind(server);
  on(mcp.ListToolsRequestSchema, () => ({
    tools: listed(tools, (tool) => ({ inputSchema: tool.inputSchema ?? { type: "object" } })),
  }));
  on(mcp.CallToolRequestSchema, ({ params }, call) => lookUp(tools, params.name)(params.arguments, call));
  on(mcp.ListPromptsRequestSchema, () => ({ prompts: listed(prompts, () => ({})) }));
  on(mcp.GetPromptRequestSchema, ({ params }) => ({
    messages: lookUp(prompts, params.name)(params.arguments).map((content) => ({ role: "user", content })),
  }));
  on(mcp.ListResourcesRequestSchema, () => ({ resources: listed(resources, (_, uri) => ({ uri })) }));
  on(mcp.ListResourceTemplatesRequestSchema, () => ({
    resourceTemplates: [{ name: "template", uriTemplate: template.uriTemplate }],
  }));
  on(mcp.ReadResourceRequestSchema, ({ params: { uri } }) => ({
    contents: [{ uri, ...(template.read(uri) ?? lookUp(resources, uri)) }],
  }));
  on(mcp.SubscribeRequestSchema, () => ({}));
  on(mcp.UnsubscribeRequestSchema, () => ({}));
  on(mcp.CompleteRequestSchema, () => ({ completion: { values: [] } }));
  return server;
}

const sessions = new Map();

async function newSession() {
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: randomUUID,
    onsessioninitialized: (id) => sessions.set(id, transport),
    onsessionclosed: (id) => sessions.delete(id),
    eventStore: new InMemoryEventStore(),
    retryInterval: 100,
  });
  await mcpServer().connect(transport);
  return transport;
}

// This app refuses a Host that is not loopback, which one scenario checks.
const app = createMcpExpressApp();
app.all("/mcp", async (request, response) => {
  const id = request.headers["mcp-session-id"];
  const transport = id === undefined ? await newSession() : sessions.get(id);
  if (transport) {
    await transport.handleRequest(request, response, request.body);
  } else {
    response.sendStatus(404);
  }
});
console.log(`listening ${await listenOnLoopback(createServer(app))}/mcp`);
