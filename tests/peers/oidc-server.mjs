// Runs oidc-provider on a free loopback port, issuing JWT access tokens for client credentials.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { parseArgs } from "node:util";
import Provider, { errors } from "oidc-provider";
import { listenOnLoopback, requireUsage } from "./report.mjs";

const { values: options } = parseArgs({
  options: {
    "client-id": { type: "string" },
    "client-secret": { type: "string" },
    resource: { type: "string", multiple: true, default: [] },
    scope: { type: "string", multiple: true, default: [] },
    claims: { type: "string", default: "{}" },
  },
});
requireUsage(
  options["client-id"] && options["client-secret"],
  "oidc-server.mjs --client-id ID --client-secret SECRET [--resource URL]... [--scope NAME]... [--claims JSON]",
);
const claims = JSON.parse(options.claims);
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

function getResourceServerInfo(_context, resource) {
  if (options.resource.length > 0 && !options.resource.includes(resource)) {
    throw new errors.InvalidTarget();
  }
  return { audience: resource, scope: options.scope.join(" "), accessTokenFormat: "jwt" };
}

// The issuer holds the port, so the socket comes before the provider.
const server = createServer();
const issuer = await listenOnLoopback(server);
const provider = new Provider(issuer, {
  clients: [
    {
      client_id: options["client-id"],
      client_secret: options["client-secret"],
      grant_types: ["client_credentials"],
      response_types: [],
      redirect_uris: [],
    },
  ],
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid: randomUUID(), alg: "RS256", use: "sig" }] },
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
    resourceIndicators: { enabled: true, getResourceServerInfo },
  },
  extraTokenClaims: () => claims,
  ttl: { ClientCredentials: 600 },
});
server.on("request", provider.callback());
console.log(`listening ${issuer}`);
