// The official TypeScript SDK, unmodified, doing what a test tells it to.
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { obey } from "./commands.mjs";
import { toolResult } from "./report.mjs";

let client;
const links = [];
const streams = { opened: 0, ended: 0 };

/** Counts the streams that GET requests open, and changes nothing. */
async function watchingFetch(url, request) {
  const response = await fetch(url, request);
  if (request?.method === "GET" && response.ok) {
    streams.opened += 1;
    const ended = () => (streams.ended += 1);
    response.clone().body.pipeTo(new WritableStream()).then(ended, ended);
  }
  return response;
}

await obey({
  async connect({ url, headers, command, args, env, protocol = "legacy", opensLinks = false }) {
    const capabilities = opensLinks ? { elicitation: { url: {} } } : {};
    client = new Client({ name: "toolgate-peer", version: "1.0.0" }, { capabilities, versionNegotiation: { mode: protocol } });
    if (opensLinks) {
      // It says yes at once, as a client does that has opened a browser and does not wait for the person.
      client.setRequestHandler("elicitation/create", ({ params }) => {
        links.push(params.url);
        return { action: "accept" };
      });
    }
    const transport = command
      ? new StdioClientTransport({ command, args, env })
      : new StreamableHTTPClientTransport(new URL(url), { requestInit: { headers }, fetch: watchingFetch });
    await client.connect(transport);
    return { protocol: client.getNegotiatedProtocolVersion() };
  },
  tools: async () => (await client.listTools(undefined, { cacheMode: "bypass" })).tools.map((tool) => tool.name),
  call: async (name, values) => toolResult(await client.callTool({ name, arguments: values })),
  links: async () => links,
  streams: async () => streams,
});
await client?.close();
process.exit(0);
