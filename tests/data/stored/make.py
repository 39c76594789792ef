"""Has released versions of toolgate write the files in this folder. ../README.md has the steps."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from rig import (
    AUDIENCE,
    BIN,
    REPO,
    TOOLS,
    Browser,
    Site,
    free_port,
    last_word,
    running,
    send,
    until,
)

SESSIONS = "POST /runtime/adapter/sessions"
READ, WRITE, DROP = "read_note", "write_note", "drop_notes"
PROMPT, RESOURCE = "prompt summary", "notes://today"


def declare(site, name, more_tools=(), **spec):
    """Writes a server's manifest, as an admin would before anyone uses the portal."""
    tools = [
        {"name": READ, "sideEffect": "read"},
        {"name": WRITE, "sideEffect": "write", "requiredTrust": "medium"},
        {"name": DROP, "sideEffect": "destructive", "requiredTrust": "high"},
        *more_tools,
    ]
    server = {
        "apiVersion": "mcpruntime.org/v1alpha1",
        "kind": "MCPServer",
        "metadata": {
            "name": name,
            "namespace": "a",
            "annotations": {"toolgate/portal": "editable"},
        },
        "spec": {"owner": "owner", "tools": tools, **spec},
    }
    (site.folder / f"policy/{name}.yaml").write_text(json.dumps(server) + "\n")


def token(human, agent="desktop", session=None, **claims):
    caller = {"claims": {"sub": human, "azp": agent, **claims}}
    return caller | ({"headers": {"x-mcp-agent-session": session["name"]}} if session else {})


def named(human=None, agent=None, team=None, session=None):
    ids = {"human-id": human, "agent-id": agent, "team-id": team, "agent-session": session}
    return {"headers": {f"x-mcp-{name}": value for name, value in ids.items() if value}}


def key(text):
    return {"headers": {"authorization": f"Bearer {text}"}}


def teams(site):
    docs = site.api("owner", "POST /teams", {"name": "Docs", "description": ""})["id"]
    invite = f"POST /teams/{docs}/invitations"
    for human in ["member", "removed"]:
        invitation = site.api("owner", invite, {"humanID": human})["token"]
        site.api(human, f"POST /teams/invitations/{invitation}/accept")
    site.api("owner", f"DELETE /teams/{docs}/members/removed")
    site.secrets["invitations"] = {
        "by-id": site.api("owner", invite, {"humanID": "by-id", "role": "owner"})["token"],
        "by-mail": site.api("owner", invite, {"email": "by-mail@example.test"})["token"],
    }
    site.api("admin", f"PATCH /teams/{docs}", {"namespaces": [], "description": ""})

    about = {"name": "Support", "description": "Answers customers.", "visibility": "public"}
    support = site.api("helper", "POST /teams", about)["id"]
    site.api("admin", f"PATCH /teams/{support}", {"namespaces": ["b"]})
    site.api("admin", f"POST /teams/{support}/members", {"humanID": "added"})
    for human in ["joined", "waiting"]:
        site.api(human, f"POST /teams/{support}/join-requests")
    site.api("helper", f"PUT /teams/{support}/join-requests/joined", {"decision": "approve"})
    site.secrets["teams"] = {"docs": docs, "support": support}
    return docs, support


def shares_and_loans(site, docs, support):
    def share(who, server, **sharing):
        site.api(who, f"PUT /servers/a/{server}/sharing", sharing)

    effects = {"allowedSideEffects": ["read", "write"], "maxTrust": "medium"}
    share("owner", "notes", visibility="team", team=docs, **effects)
    share("admin", "notes", visibility="public", tool="search")
    share("owner", "notes", visibility="private", tool=DROP)
    share("owner", "notes", visibility="team", tool="index")
    share("admin", "wiki", visibility="public")
    share("owner", "diary", visibility="private")
    loan = {"subject": {"teamID": support}, "tools": ["export"], "ttl": "7d"}
    site.api("owner", "POST /servers/a/notes/grants", loan)
    owner = Browser(site.portal, "owner", has_issuer=True)
    owner.post("/servers/a/notes/grants", human="guest", agent="", team="", tools="export", ttl="")

    everything = [READ, WRITE, "index", "search", PROMPT, RESOURCE]
    site.expect("a share with a team", "notes", token("member"), everything, [DROP])
    site.expect("a private tool", "notes", token("owner"), [READ, DROP])
    for human in ["outsider", "removed", "waiting", "by-id"]:
        refused = [READ, "index", "export", RESOURCE]
        site.expect("a published tool", "notes", token(human), ["search"], refused)
    for human in ["helper", "added", "joined", "guest"]:
        site.expect("a loan", "notes", token(human), ["export"], [READ, PROMPT, RESOURCE])
    site.expect("a public server", "wiki", token("outsider"), [READ, PROMPT, RESOURCE], [WRITE])
    site.expect("a private server", "diary", token("owner"), [READ, RESOURCE], [WRITE])
    site.expect("a private server", "diary", token("member"), [], [READ, RESOURCE])


def portal_grants(site, support):
    def grant(subject, **more):
        site.api("admin", "POST /servers/a/files/grants", {"subject": subject, **more})

    grant({"humanID": "reader"})
    grant({"humanID": "writer"}, allowedSideEffects=["read", "write"], maxTrust="medium")
    grant({"humanID": "narrow"}, tools=[WRITE, DROP], ttl="8h")
    grant({"humanID": "paired", "agentID": "editor"}, tools=[READ])
    grant({"agentID": "robot"}, tools=[READ])
    grant({"teamID": support})
    grant({"teamID": "from-token"}, tools=[READ])
    grant({"authenticated": True}, tools=["search"])
    grant({"humanID": "lapsed"}, ttl="1s")
    for what, caller, allowed, refused in [
        ("a person", token("reader"), [READ, PROMPT, RESOURCE], [WRITE]),
        ("side effects", token("writer"), [READ, WRITE, RESOURCE], [DROP]),
        ("tools", token("narrow"), [WRITE, DROP], [READ, PROMPT, RESOURCE]),
        ("a person's agent", token("paired", "editor"), [READ], [WRITE]),
        ("a person's agent", token("paired"), [], [READ]),
        ("an agent", token("outsider", "robot"), [READ], [RESOURCE]),
        ("a team", token("added"), [READ, RESOURCE], [WRITE]),
        ("a token's team", token("outsider", team_id="from-token"), [READ], [WRITE]),
        ("everyone", token("outsider"), ["search"], [READ, RESOURCE]),
        ("a time that has passed", token("lapsed"), [], [READ]),
    ]:
        site.expect(f"the portal's grant for {what}", "files", caller, allowed, refused)


def sessions_and_keys(site):
    def session(who, server="bank", **more):
        return site.api(who, SESSIONS, {"serverName": server, "agentID": "desktop", **more})

    wide = {"allowedSideEffects": ["read", "write"], "maxTrust": "medium"}
    for server in ["bank", "vault"]:
        everyone = {"subject": {"authenticated": True}, **wide}
        site.api("admin", f"POST /servers/a/{server}/grants", everyone)
    browser = Browser(site.portal, "scripted", has_issuer=True)
    api_key, revoked_key = browser.api_key("script"), browser.api_key("old")
    listed = site.api("scripted", "GET /api-keys?q=old")["items"]
    site.api("scripted", f"DELETE /api-keys/{listed[0]['id']}")
    site.secrets |= {"apiKey": api_key, "revokedApiKey": revoked_key}

    plain = session("plain", requestedTrust="medium")
    first = session("renewer", key=True)
    renewed = session("renewer", key=True, renews=first["name"], requestedTTL="2h")
    revoked = session("revoker", key=True)
    site.api("revoker", f"DELETE /sessions/a/{revoked['name']}")
    expired = session("late", key=True, requestedTTL="1s")
    scripted = session(api_key, key=True, agentID="script")
    in_a_team = session("member", "notes", key=True, requestedTrust="medium")
    asked = {"serverName": "files", "agentID": "desktop", "key": True}
    with_a_claim = site.api("outsider", SESSIONS, asked, team_id="from-token")
    site.secrets["renewedSession"] = renewed["name"]
    for human, agent in [("any", ""), ("one", "desktop")]:
        browser = Browser(site.portal, human, has_issuer=True)
        browser.post("/consent", server="a/vault", agent=agent, trust="low", ttl="1h")
    for what, server, caller, allowed, refused in [
        ("a session", "bank", token("plain", session=plain), [READ, WRITE], [DROP]),
        ("another's session", "bank", token("outsider", session=plain), [], [READ]),
        ("a session key", "bank", key(first["key"]), [READ], [WRITE]),
        ("a renewed key", "bank", key(renewed["key"]), [READ], [WRITE]),
        ("a revoked key", "bank", key(revoked["key"]), [], [READ]),
        ("an expired key", "bank", key(expired["key"]), [], [READ]),
        ("a key from an API key", "bank", key(scripted["key"]), [READ], [WRITE]),
        ("a member's key", "notes", key(in_a_team["key"]), [READ, WRITE], [DROP]),
        ("a key with a token's team", "files", key(with_a_claim["key"]), [READ], [WRITE]),
        ("consent for any agent", "vault", token("any", "editor"), [READ], [WRITE]),
        ("consent for one agent", "vault", token("one"), [READ], [WRITE]),
        ("consent for one agent", "vault", token("one", "editor"), [], [READ]),
    ]:
        site.expect(what, server, caller, allowed, refused)

    site.environment["KEY"] = api_key
    site.run(f"login --portal {site.portal} --api-key env:KEY")
    use_an_adapter(site, "a/bank")


def use_an_adapter(site, server):
    with site.start(
        f"adapter proxy --server {server} --agent editor --listen 127.0.0.1:0"
    ) as adapter:
        last_word(adapter.stdout)


def with_an_issuer():
    site = Site("0.2.0/with-issuer")
    provider = [TOOLS / "bin/node", REPO / "tests/peers/sign-in-server.mjs"]
    with (
        running([*provider, f"--redirect-uri={site.portal}/sign-in/callback"]) as issuer,
        tempfile.NamedTemporaryFile("w", buffering=1) as secret,
    ):
        site.issuer = last_word(issuer.stdout)
        secret.write("portal-secret\n")
        auth = {
            "mode": "oauth",
            "issuerURL": site.issuer,
            "audience": AUDIENCE,
            "sessionKeys": True,
        }
        search, index = ({"name": name, "sideEffect": "read"} for name in ["search", "index"])
        export = {"name": "export", "sideEffect": "write", "visibility": "public"}
        declare(site, "notes", [search, index, export], auth=auth, visibility="private")
        declare(site, "wiki", auth=auth, visibility="private")
        declare(site, "diary", auth=auth)
        declare(site, "files", [search], auth=auth)
        declare(site, "bank", auth=auth, session={"required": True, "maxLifetime": "8h"})
        declare(site, "vault", auth=auth, session={"consent": "portal"})
        client = f"--issuer {site.issuer} --client-id portal --client-secret-file {secret.name}"
        with site.up(f"--state state --audit audit.log --admin admin {client}"):
            docs, support = teams(site)
            shares_and_loans(site, docs, support)
            portal_grants(site, support)
            sessions_and_keys(site)
    site.save()


def discover_and_suggest(site):
    users = [
        (named("user-1", "desktop", "docs"), [READ, WRITE], [DROP, PROMPT, RESOURCE]),
        (named("user-2", team="sales"), [PROMPT], [READ, RESOURCE]),
        (named("user-3"), [RESOURCE, "notes://days/1"], [READ, PROMPT, "notes://days/2"]),
        (named(agent="monitor"), ["ping"], [READ, PROMPT, RESOURCE]),
        (named("user-4", team="ops"), [READ, PROMPT, RESOURCE], [WRITE]),
    ]
    for caller, used, _ in users:
        for item in used:
            assert site.outcome("seen", caller, item)["outcome"] == "200"
    log = site.folder / "audit.log"
    total = sum(len(used) for _, used, _ in users)
    until("the calls are logged", lambda: log.read_text().count("\n") == total)
    site.run("suggest audit.log -f policy -A", "suggested.yaml")
    manifest = site.folder / "policy/seen.yaml"
    manifest.write_text(manifest.read_text().replace("mode: observe", "mode: allow-list"))
    site.expect("enforcing", "seen", named("stranger"), [], ["ping"])
    for caller, used, unused in users:
        site.expect("suggest", "seen", caller, used, unused)
    site.expect("discover --observe", "watched", named("stranger"), [DROP])


def grant_and_session_create(site):
    every_effect = "--side-effect read,write,destructive --trust high"
    for name, flags in {
        "person": "-s a/pinned --human user-1 --team docs",
        "tools": f"-s a/pinned --human user-2 --tool {READ} --tool {WRITE} --ttl 7d",
        "agent": f"-s a/pinned --agent robot --authenticated {every_effect} --ttl never",
        "team": f"-s a/pinned --team support --tool {READ}",
        "everyone": "-s a/ledger --authenticated --side-effect read,write --trust medium",
    }.items():
        site.run(f"grant create -f policy --name {name} {flags}", f"grant-{name}.yaml")
    site.run("grant create -f policy -s a/plain --human user-1 -o json", "grant-json.json")
    for what, server, caller, allowed, refused in [
        ("--human", "pinned", named("user-1", team="docs"), [READ, PROMPT, RESOURCE], [WRITE]),
        ("--tool", "pinned", named("user-2", team="docs"), [READ, WRITE], [DROP, PROMPT, RESOURCE]),
        ("in the server's team", "pinned", named("user-2"), [], [READ]),
        ("--agent", "pinned", named(agent="robot"), [READ, WRITE, DROP, RESOURCE], []),
        ("--team", "pinned", named("user-3", team="support"), [READ], [WRITE, RESOURCE]),
        ("-o json", "plain", named("user-1"), [READ, RESOURCE], [WRITE]),
    ]:
        site.expect(f"grant create {what}", server, caller, allowed, refused)

    for name, flags, caller, allowed, refused in [
        ("person", "--human user-1", named("user-1"), [READ], [WRITE]),
        ("agent", "--agent robot --trust medium --ttl 8h", named(agent="robot"), [WRITE], [DROP]),
        ("all", "--human u --agent a --team t", named("u", "a", "t"), [READ], [WRITE]),
        ("key", "--human user-2 --agent script --key", None, [READ], [WRITE]),
    ]:
        words = site.run(
            f"session create -f policy -s a/ledger {flags}", f"session-{name}.yaml"
        ).split()
        if caller:
            caller["headers"]["x-mcp-agent-session"] = words[words.index("name:") + 1]
        else:
            caller = key(next(word for word in words if word.startswith("tgk_")))
        site.expect(f"session create {flags}", "ledger", caller, allowed, refused)


def typed_names(site):
    team = site.api("owner", "POST /teams", {"name": "Local"})["id"]
    invitation = site.api("owner", f"POST /teams/{team}/invitations", {"humanID": "member"})[
        "token"
    ]
    site.api("member", f"POST /teams/invitations/{invitation}/accept")
    site.api("owner", "PUT /servers/a/local/sharing", {"visibility": "team", "team": team})
    site.expect("a team with no issuer", "local", named("member"), [READ, RESOURCE], [WRITE])
    site.expect("a team with no issuer", "local", named("outsider"), [], [READ])
    site.environment["XDG_CONFIG_HOME"] = str(site.folder / "home-by-name")
    site.run(f"login --portal {site.portal} --human user-5 --team docs")
    use_an_adapter(site, "a/ledger")


def log_in_with_a_browser(site):
    """No test can move a login's end, which is sealed. So this portal's clock is set far ahead."""
    site.environment["XDG_CONFIG_HOME"] = str(site.folder / "home")
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(site.folder / "state/cookies.secret", scratch)
        # Envoy does not start under that clock.
        envoy = Path(scratch, "envoy")
        envoy.write_text(f'#!/bin/sh\nexec env -u LD_PRELOAD {TOOLS}/bin/envoy "$@"\n')
        envoy.chmod(0o700)
        site.environment["TOOLGATE_ENVOY"] = str(envoy)
        later = ["faketime", "-m", "--exclude-monotonic", "2200-01-01"]
        login = f"login --no-browser --portal {site.portal}"
        with (
            site.up(f"--state {scratch}", later),
            site.start(login, stderr=subprocess.PIPE) as command,
        ):
            fields = dict(
                field.split("=") for field in last_word(command.stderr).split("?")[1].split("&")
            )
            browser = Browser(site.portal, "user-6", has_issuer=False)
            send("GET", browser.post("/login", **fields).getheader("location"))
            assert command.wait() == 0


def with_no_issuer():
    site = Site("0.2.0/no-issuer")
    for name, flags in [
        ("seen.yaml", "--observe"),
        ("watched.yaml", "--observe"),
        ("pinned.yaml", "--pin --team docs"),
        ("plain.json", "-o json"),
    ]:
        site.run(f"discover {site.upstream} -n a --name {Path(name).stem} {flags}", name)
    session = {"required": True, "maxLifetime": "24h", "idleTimeout": "30m"}
    declare(site, "ledger", auth={"sessionKeys": True}, session=session)
    declare(site, "local", visibility="private")
    with site.up():
        discover_and_suggest(site)
        grant_and_session_create(site)
        typed_names(site)
    log_in_with_a_browser(site)
    site.save()


def first_release():
    """0.1.0's examples, and the audit log that its filter writes for them."""
    site, source = Site("0.1.0/examples"), TOOLS / "released/9cd9f87"
    shutil.copy(source / "examples/payments/policy.yaml", site.folder / "policy")
    shutil.copytree(source / "examples/two-teams", site.folder / "two-teams")
    (site.folder / "two-teams/README.md").unlink()
    ports = {"9901": 0, "9710": free_port(), "8080": free_port(), "8000": site.upstream[17:-4]}
    config = (source / "envoy/envoy.yaml").read_text().replace("0.0.0.0", "127.0.0.1")
    for usual, port in ports.items():
        config = config.replace(f"port_value: {usual}", f"port_value: {port}")
    config = config.replace("/etc/toolgate/filter.wasm", str(source / "filter.wasm"))
    config = config.replace("/dev/stdout", str(site.folder / "audit.log"))
    site.gateway = f"http://127.0.0.1:{ports['8080']}"
    sync = [
        BIN / "policy-sync",
        "--files",
        site.folder / "policy",
        f"--listen=127.0.0.1:{ports['9710']}",
    ]
    envoy = [
        TOOLS / "bin/envoy",
        "--disable-hot-restart",
        "--concurrency",
        "1",
        "--config-yaml",
        config,
    ]
    with running(sync), running([*envoy, "--log-level", "error"]):
        user = ["user-1@example.test", "billing-agent", "finance"]

        def is_up():
            try:
                return send("GET", f"{site.gateway}/payments/mcp").status == 401
            except ConnectionError:
                return False

        until("Envoy enforces", is_up)
        refused = ["create_invoice", "delete_invoice"]
        site.expect(
            "the example", "payments", named(*user, "session-1"), ["list_invoices", "ping"], refused
        )
        site.expect("the example with no session", "payments", named(*user), [], ["list_invoices"])
    site.save()


if __name__ == "__main__":
    stories = {"0.1.0": [first_release], "0.2.0": [with_an_issuer, with_no_issuer]}
    for story in stories[sys.argv[1]]:
        story()
