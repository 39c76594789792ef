// Runs oidc-provider on a free loopback port, for the code flow. Its sign-in page takes any name.
import { generateKeyPairSync, sign } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { parseArgs } from "node:util";
import Provider from "oidc-provider";
import { listenOnLoopback, requireUsage } from "./report.mjs";

const { values: options } = parseArgs({ options: { "redirect-uri": { type: "string" }, host: { type: "string" } } });
requireUsage(options["redirect-uri"], "sign-in-server.mjs --redirect-uri URL [--host ADDRESS]");
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

const server = createServer();
const issuer = await listenOnLoopback(server, options.host);
const provider = new Provider(issuer, {
  clients: [{ client_id: "portal", client_secret: "portal-secret", redirect_uris: [options["redirect-uri"]] }],
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid: "only", alg: "RS256", use: "sig" }] },
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], profile: ["groups"] },
  conformIdTokenClaims: false,
  features: { devInteractions: { enabled: false } },
  findAccount: (_context, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: `${sub}@example.test`, email_verified: true, groups: sub === "admin" ? ["admins"] : [] }),
  }),
});

async function interact(request, response) {
  if (request.method === "GET") {
    response.setHeader("content-type", "text/html");
    response.end('<form method="post"><label>Account <input name="name"></label><button>Continue</button></form>');
    return;
  }
  const accountId = new URLSearchParams(await text(request)).get("name");
  const grant = new provider.Grant({ accountId, clientId: "portal" });
  grant.addOIDCScope("openid email profile");
  await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
}

/** Signs the claims that are posted, so that a test can have an access token for anyone. */
async function mint(request, response) {
  const parts = [JSON.stringify({ alg: "RS256", kid: "only", typ: "at+jwt" }), await text(request)];
  const message = parts.map((part) => Buffer.from(part).toString("base64url")).join(".");
  response.end(`${message}.${sign("sha256", Buffer.from(message), privateKey).toString("base64url")}`);
}

const standard = provider.callback();
server.on("request", (request, response) => {
  const handle = { interaction: interact, mint }[request.url.split("/")[1]] ?? standard;
  handle(request, response).catch((error) => response.writeHead(500).end(String(error)));
});
console.log(`listening ${issuer}`);
