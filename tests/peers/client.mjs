// Drives the official TypeScript SDK through MCP's features, and prints what it saw as JSON.
import { readFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { Client, SSEClientTransport, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { describeError, finish, parseHeaders, requireUsage, toolResult } from "./report.mjs";

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    server: { type: "string" },
    transport: { type: "string", default: "http" },
    protocol: { type: "string", default: "auto" },
    header: { type: "string", multiple: true, default: [] },
    skip: { type: "string", multiple: true, default: [] },
    timeout: { type: "string", default: "20" },
  },
});
const plan = JSON.parse(readFileSync(new URL("servers.json", import.meta.url), "utf8"))[options.server];
const Transport = { http: StreamableHTTPClientTransport, sse: SSEClientTransport }[options.transport];
requireUsage(
  positionals.length === 1 && plan?.call && Transport && ["auto", "legacy"].includes(options.protocol),
  "client.mjs URL --server everything|filesystem|payments [--transport http|sse] [--protocol auto|legacy] " +
    "[--header 'Name: value']... [--skip STEP]... [--timeout SECONDS]",
);

const client = new Client(
  { name: "toolgate-peer", version: "1.0.0" },
  { capabilities: { elicitation: { form: {} } }, versionNegotiation: { mode: options.protocol } },
);
const transport = new Transport(new URL(positionals[0]), {
  requestInit: { headers: parseHeaders(options.header) },
});
const questions = [];
client.setRequestHandler("elicitation/create", ({ params }) => {
  questions.push(params.message);
  return { action: "accept", content: plan.answer };
});

const call = async (step, callOptions) => toolResult(await client.callTool(plan[step], callOptions));

async function connect() {
  await client.connect(transport);
  return { protocol: client.getNegotiatedProtocolVersion(), server: client.getServerVersion()?.name ?? null };
}

async function progress() {
  const arrivals = [];
  const onprogress = (update) => arrivals.push({ value: update.progress, at: performance.now() });
  const result = await call("progress", { onprogress });
  const ended = performance.now();
  return {
    ...result,
    values: arrivals.map(({ value }) => value),
    lead_ms: arrivals.map(({ at }) => Math.round(ended - at)),
  };
}

async function earlyProgress() {
  if (!plan.endless) {
    return null;
  }
  const cancel = new AbortController();
  const first = await new Promise((resolve, reject) => {
    call("endless", { signal: cancel.signal, onprogress: (update) => resolve(update.progress) }).catch(reject);
  });
  cancel.abort();
  return first;
}

async function listen() {
  if (!plan.update || client.getNegotiatedProtocolVersion() < "2026-07-28") {
    return null;
  }
  const updated = new Promise((resolve) => {
    client.setNotificationHandler("notifications/resources/updated", ({ params }) => resolve(params.uri));
  });
  const subscription = await client.listen({ resourceSubscriptions: [plan.resource] });
  try {
    await call("update");
    return { acknowledged: subscription.honoredFilter.resourceSubscriptions, updated: await updated };
  } finally {
    await subscription.close();
  }
}

const joinText = (parts) => ({ text: parts.map((part) => part.text).join("\n") });

const steps = {
  tools: async () => (await client.listTools()).tools.map((tool) => tool.name),
  call: () => call("call"),
  progress,
  elicitation: async () => ({ ...(await call("elicitation")), questions }),
  prompts: async () => (await client.listPrompts()).prompts.map((prompt) => prompt.name),
  prompt: async () => joinText((await client.getPrompt(plan.prompt)).messages.map((each) => each.content)),
  resources: async () => (await client.listResources()).resources.map((resource) => resource.uri),
  templates: async () => (await client.listResourceTemplates()).resourceTemplates.map((each) => each.uriTemplate),
  resource: async () => joinText((await client.readResource({ uri: plan.resource })).contents),
  listen,
  refusal: () => call("refusal"),
  after_refusal: () => call("call"),
  early_progress: earlyProgress,
};

class TimeoutError extends Error {}

/** Resolves to what the step observed, or to a description of its failure. */
function attempt(step) {
  const deadline = new Promise((_, reject) => {
    setTimeout(() => reject(new TimeoutError()), Number(options.timeout) * 1000);
  });
  return Promise.race([step(), deadline]).catch(describeError);
}

const seen = { connect: await attempt(connect) };
if (!seen.connect.error) {
  for (const [name, step] of Object.entries(steps)) {
    if (!options.skip.includes(name)) {
      seen[name] = await attempt(step);
    }
  }
  await attempt(async () => {
    await transport.terminateSession?.();
    await client.close();
  });
}
finish(seen);
