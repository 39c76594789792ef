"""Takes the official Python SDK through one scenario on the payments server."""

import argparse
import asyncio
import json

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.exceptions import MCPError
from mcp.shared.subscriptions import ToolsListChanged


async def large_call(client: Client) -> object:
    """Sends a call of 4.5 MB, and then a small one."""
    error = None
    try:
        await client.call_tool("create_invoice", {"customer": "x" * 4_500_000, "amount": 1})
    except MCPError as refusal:
        error = refusal.error.message
    return {"error": error, "next_failed": (await client.call_tool("list_invoices", {})).is_error}


async def tools_change(client: Client) -> object:
    """Lists the tools when told that they have changed. Its calls keep the stream busy."""
    ledger = ["payments://ledger"]
    async with client.listen(tools_list_changed=True, resource_subscriptions=ledger) as events:
        print("subscribed", flush=True)
        while True:
            await client.call_tool("create_invoice", {"customer": "customer-4", "amount": 1})
            if isinstance(await anext(events), ToolsListChanged):
                return [tool.name for tool in (await client.list_tools()).tools]


SCENARIOS = {"large-call": large_call, "tools-change": tools_change}


async def observe(options: argparse.Namespace) -> object:
    headers = {"x-mcp-human-id": options.human}
    async with httpx2.AsyncClient(headers=headers, timeout=None, trust_env=False) as http:
        transport = streamable_http_client(options.url, http_client=http)
        async with Client(transport, cache=None) as client:
            return await SCENARIOS[options.scenario](client)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("scenario", choices=SCENARIOS)
    parser.add_argument("--human", required=True)
    print(json.dumps({"saw": asyncio.run(observe(parser.parse_args()))}))


if __name__ == "__main__":
    main()
