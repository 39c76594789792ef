"""Runs a released toolgate on loopback, and records what it answers. make.py has the stories."""

import contextlib
import http.client
import http.server
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import threading
import time
import urllib.parse
from datetime import UTC, datetime
from pathlib import Path

HERE = Path(__file__).resolve().parent
REPO = HERE.parents[2]
TOOLS = REPO / ".tools"
BIN = TOOLS / "released/e18bdb9/bin"
AUDIENCE = "https://mcp.example.test"
RESULTS = json.loads((HERE / "upstream.json").read_text())


class Upstream(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["content-length"])))
        answer = {"result": RESULTS.get(message["method"], {})}
        if message["method"] == "server/discover":
            answer = {"error": {"code": -32601, "message": "Method not found"}}
        body = (
            json.dumps({"jsonrpc": "2.0", "id": message["id"], **answer}) if "id" in message else ""
        )
        self.send_response(200 if body else 202)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


def start_upstream():
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Upstream)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def running(command, **options):
    """The program gets a process group of its own, which is ended afterwards."""
    options.setdefault("stdout", subprocess.PIPE)
    process = subprocess.Popen(command, text=True, start_new_session=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()


def last_word(stream):
    return stream.readline().split()[-1]


def send(method, url, headers=None, body=None):
    parts = urllib.parse.urlsplit(url)
    with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=60)) as connection:
        connection.request(method, url.removeprefix(f"http://{parts.netloc}"), body, headers or {})
        reply = connection.getresponse()
        reply.text = reply.read().decode()
        return reply


def until(what, holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.2)


class Browser:
    """Keeps cookies, and posts forms as the portal's own pages would."""

    def __init__(self, portal, name, has_issuer):
        self.portal = portal
        self.cookies = {}
        url = f"{portal}/sign-in"
        while has_issuer and not url.startswith(f"{portal}/catalog"):
            reply = self.go(url, {"name": name} if "/interaction/" in url else None)
            url = urllib.parse.urljoin(url, reply.getheader("location"))
        if not has_issuer:
            self.go(url, {"name": name})
        self.token = re.search(r'name="form_token" value="(.*?)"', self.go(f"{portal}/teams").text)[
            1
        ]

    def go(self, url, fields=None):
        headers = {"cookie": "; ".join(f"{name}={value}" for name, value in self.cookies.items())}
        if fields is not None:
            headers |= {"content-type": "application/x-www-form-urlencoded", "origin": self.portal}
        body = fields and urllib.parse.urlencode(fields)
        reply = send("POST" if fields else "GET", url, headers, body)
        assert reply.status < 400, (url, reply.text)
        for line in reply.headers.get_all("set-cookie", []):
            name, value = line.split(";")[0].split("=", 1)
            self.cookies[name] = value
        return reply

    def post(self, path, **fields):
        return self.go(self.portal + path, {"form_token": self.token, **fields})

    def api_key(self, name):
        page = self.post("/agents/api-keys", name=name, days=90).text
        return re.search(r"tga_[\w-]+", page)[0]


class Site:
    """One folder of stored files, and the programs that write them."""

    def __init__(self, name):
        self.folder = HERE / name
        shutil.rmtree(self.folder, ignore_errors=True)
        (self.folder / "policy").mkdir(parents=True)
        self.upstream = f"http://127.0.0.1:{start_upstream()}/mcp"
        self.portal = f"http://127.0.0.1:{free_port()}"
        self.issuer = None
        self.gateway = None
        self.calls = []
        self.secrets = {}
        self.environment = os.environ | {
            "TOOLGATE_ENVOY": str(TOOLS / "bin/envoy"),
            "XDG_CONFIG_HOME": str(self.folder / "home"),
            "KUBECONFIG": "/dev/null",
        }

    def start(self, line, before=(), **options):
        command = [*before, BIN / "toolgate", *shlex.split(line)]
        return running(command, cwd=self.folder, env=self.environment, **options)

    def run(self, line, into=None):
        """Runs a command, saves what it prints as a manifest, and returns all that it printed."""
        with self.start(line, stderr=subprocess.PIPE) as process:
            printed, remarks = process.communicate()
        assert process.returncode == 0, (line, remarks)
        if into:
            (self.folder / "policy" / into).write_text(printed)
        return printed + remarks

    @contextlib.contextmanager
    def up(self, flags="--state state --audit audit.log", before=()):
        line = (
            f"up --listen 0 -f policy --upstream {self.upstream} --portal {self.portal[7:]} {flags}"
        )
        with self.start(line, before) as process:
            self.gateway = last_word(process.stdout)
            yield

    def token(self, claims):
        claims = {"iss": self.issuer, "exp": int(time.time()) + 3600, **claims}
        return "Bearer " + send("POST", f"{self.issuer}/mint", body=json.dumps(claims)).text

    def api(self, who, route, body=None, **claims):
        """`who` is a person's ID, or an API key."""
        if who.startswith("tga_"):
            headers = {"x-api-key": who}
        elif self.issuer:
            claims |= {"email": f"{who}@example.test", "email_verified": True}
            headers = {"authorization": self.token({"sub": who, "aud": self.portal, **claims})}
        else:
            headers = {"x-mcp-human-id": who}
        method, path = route.split()
        reply = send(method, f"{self.portal}/api/v1{path}", headers, body and json.dumps(body))
        assert reply.status < 300, (who, route, reply.text)
        return json.loads(reply.text or "null")

    def outcome(self, server, caller, item):
        """`item` is a tool's name, `prompt NAME`, a resource's URI, or `ping`."""
        method, params = "tools/call", {"name": item}
        if item == "ping":
            method, params = "ping", {}
        elif item.startswith("prompt "):
            method, params = "prompts/get", {"name": item.removeprefix("prompt ")}
        elif "://" in item:
            method, params = "resources/read", {"uri": item}
        headers = {"content-type": "application/json", **caller.get("headers", {})}
        if "claims" in caller:
            headers["authorization"] = self.token({"aud": AUDIENCE, **caller["claims"]})
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        reply = send("POST", f"{self.gateway}/{server}/mcp", headers, body)
        outcome = f"{reply.status} {reply.getheader('x-toolgate-reason', '')}".strip()
        return {"server": server, **caller, "method": method, "params": params, "outcome": outcome}

    def expect(self, what, server, caller, allowed=(), refused=()):
        """Records calls, once the release allows and refuses each as it was meant to."""
        for item in [*allowed, *refused]:

            def is_as_meant(item=item):
                self.last = self.outcome(server, caller, item)
                return (self.last["outcome"] == "200") == (item in allowed)

            until(f"{what}: {item} is as meant", is_as_meant)
            self.calls.append({"what": what, **self.last})

    def save(self):
        (self.folder / "calls.jsonl").write_text("".join(json.dumps(c) + "\n" for c in self.calls))
        (self.folder / "state/.lock").unlink(missing_ok=True)
        facts = {
            "madeAt": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "issuer": self.issuer,
            "portal": self.portal,
            **self.secrets,
        }
        (self.folder / "site.json").write_text(json.dumps(facts, indent=2) + "\n")
