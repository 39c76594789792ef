// What the JavaScript peers share on the command line: header options in, JSON or a URL out.
import { once } from "node:events";

/** Ends the program with its usage line unless the arguments are `valid`. */
export function requireUsage(valid, usage) {
  if (!valid) {
    console.error(`usage: ${usage}`);
    process.exit(2);
  }
}

/** Turns `Name: value` options into an object. */
export function parseHeaders(lines) {
  return Object.fromEntries(
    lines.map((line) => {
      const colon = line.indexOf(":");
      requireUsage(colon > 0, "--header 'Name: value'");
      return [line.slice(0, colon).trim(), line.slice(colon + 1).trim()];
    }),
  );
}

export function toolResult(result) {
  const texts = result.content.filter((part) => part.type === "text").map((part) => part.text);
  return { is_error: result.isError ?? false, text: texts.join("\n") };
}

/** The SDK does not parse the body of an HTTP error; it keeps the text, or quotes it in its message. */
function quotedRpcError(message) {
  try {
    return JSON.parse(message.slice(message.indexOf("{"))).error;
  } catch {
    return undefined;
  }
}

export function describeError(error) {
  const rpc = quotedRpcError(error.data?.text ?? error.message) ?? error;
  return {
    error: {
      kind: error.constructor.name,
      code: [rpc.code, error.data?.status].find(Number.isInteger) ?? null,
      message: rpc.message ?? error.message,
      reason: rpc.data?.reason ?? null,
    },
  };
}

/** Prints the observations and exits, whatever streams or timers the SDK still holds. */
export function finish(seen) {
  process.stdout.write(`${JSON.stringify(seen)}\n`, () => process.exit(0));
}

/** Binds an HTTP server to a free port, and returns its origin. Only a test with a network of its own gives `host`. */
export async function listenOnLoopback(server, host = "127.0.0.1") {
  await once(server.listen(0, host), "listening");
  return `http://${host}:${server.address().port}`;
}
