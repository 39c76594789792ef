// Preloaded into the conformance suite, which has no option for headers, to add ours to each request.
import { subscribe } from "node:diagnostics_channel";

const headers = Object.entries(JSON.parse(process.env.CONFORMANCE_HEADERS));

// Both of the suite's HTTP clients, fetch and the undici package, publish on this channel.
subscribe("undici:request:create", ({ request }) => {
  for (const [name, value] of headers) {
    request.addHeader(name, value);
  }
});
