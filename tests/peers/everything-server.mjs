// Runs @modelcontextprotocol/server-everything on a free loopback port, and prints its URL.
import { Server } from "node:http";
import { parseArgs } from "node:util";
import { requireUsage } from "./report.mjs";

const { values: options } = parseArgs({ options: { transport: { type: "string", default: "http" } } });
const transport = {
  http: { module: "streamableHttp", path: "/mcp" },
  sse: { module: "sse", path: "/sse" },
}[options.transport];
requireUsage(transport, "everything-server.mjs [--transport http|sse]");

// The package binds every interface and has no setting for the address, so ours replaces its own.
const listen = Server.prototype.listen;
Server.prototype.listen = function listenOnLoopbackOnly() {
  return listen.call(this, 0, "127.0.0.1", () => {
    process.stdout.write(`listening http://127.0.0.1:${this.address().port}${transport.path}\n`);
  });
};
// It logs each request to standard output, which would fill a pipe that is read only for the URL.
console.log = () => {};
// Its get-env tool returns the environment to any caller.
process.env = {};

await import(`@modelcontextprotocol/server-everything/dist/transports/${transport.module}.js`);
