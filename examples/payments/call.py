"""Calls one tool of an MCP server, or lists its tools, and prints the HTTP status and the answer.

It speaks MCP 2026-07-28, in which a request needs no handshake before it.
"""

import argparse
import json
import sys
import urllib.error
import urllib.request
from typing import Any

VERSION = "2026-07-28"
TIMEOUT_SECONDS = 30


def build_request(url: str, tool: str | None, arguments: object) -> urllib.request.Request:
    method = "tools/call" if tool else "tools/list"
    headers = {
        "Content-Type": "application/json",
        "Accept": "application/json, text/event-stream",
        "MCP-Protocol-Version": VERSION,
        "Mcp-Method": method,
    }
    params: dict[str, object] = {
        "_meta": {
            "io.modelcontextprotocol/protocolVersion": VERSION,
            "io.modelcontextprotocol/clientCapabilities": {},
        }
    }
    if tool:
        headers["Mcp-Name"] = tool
        params |= {"name": tool, "arguments": arguments}
    message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    return urllib.request.Request(url, json.dumps(message).encode(), headers)


def send(request: urllib.request.Request) -> tuple[int, str]:
    # An empty ProxyHandler keeps loopback traffic away from any HTTP_PROXY.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(request, timeout=TIMEOUT_SECONDS) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()


def summarize(body: str) -> list[str]:
    """The error, the tools' names or the call's content. Any other body is returned as it is."""
    # In an event stream, the answer is the last event.
    events = [line.removeprefix("data:") for line in body.splitlines() if line.startswith("data:")]
    try:
        message: dict[str, Any] = json.loads(events[-1] if events else body)
        if "error" in message:
            return [message["error"]["message"]]
        if "tools" in message["result"]:
            return [tool["name"] for tool in message["result"]["tools"]]
        return [json.dumps(message["result"]["structuredContent"])]
    except (ValueError, KeyError, TypeError):
        return [body]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", required=True, help="the server's endpoint")
    parser.add_argument("-H", "--header", action="append", default=[], metavar="'NAME: VALUE'")
    parser.add_argument("tool", nargs="?", help="the tool to call; without it, tools are listed")
    parser.add_argument("arguments", nargs="?", type=json.loads, default={}, help="as JSON")
    options = parser.parse_args()

    try:
        request = build_request(options.url, options.tool, options.arguments)
        for header in options.header:
            name, _, value = header.partition(":")
            request.add_header(name.strip(), value.strip())
        status, body = send(request)
    except (OSError, ValueError) as error:
        sys.exit(f"cannot call {options.url}: {error}")
    print(f"HTTP {status}", *summarize(body), sep="\n")


if __name__ == "__main__":
    main()
