"""Drives the official Python SDK through MCP's features, and prints what it saw as JSON."""

import argparse
import asyncio
import contextlib
import json
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import httpx2
from mcp import Client
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.exceptions import MCPError
from mcp.shared.subscriptions import ResourceUpdated
from mcp_types import ElicitResult, TextContent, TextResourceContents

Json = dict[str, Any]
SERVERS: Json = json.loads(Path(__file__).with_name("servers.json").read_text())


class Steps:
    """Each public method is one step, and returns what it observed."""

    def __init__(self, client: Client, plan: Json, questions: list[str]) -> None:
        self.client = client
        self.plan = plan
        self.questions = questions

    async def _call(self, step: str, **options: Any) -> Json:
        result = await self.client.call_tool(**self.plan[step], **options)
        texts = [part.text for part in result.content if isinstance(part, TextContent)]
        return {"is_error": result.is_error, "text": "\n".join(texts)}

    async def tools(self) -> list[str]:
        return [tool.name for tool in (await self.client.list_tools()).tools]

    async def call(self) -> Json:
        return await self._call("call")

    async def progress(self) -> Json:
        arrivals: list[tuple[float, float]] = []

        async def note(progress: float, total: float | None, message: str | None) -> None:
            arrivals.append((int(progress), time.monotonic()))

        result = await self._call("progress", progress_callback=note)
        ended = time.monotonic()
        return {
            **result,
            "values": [value for value, _ in arrivals],
            "lead_ms": [round((ended - arrived) * 1000) for _, arrived in arrivals],
        }

    async def elicitation(self) -> Json:
        return {**await self._call("elicitation"), "questions": self.questions}

    async def prompts(self) -> list[str]:
        return [prompt.name for prompt in (await self.client.list_prompts()).prompts]

    async def prompt(self) -> Json:
        result = await self.client.get_prompt(**self.plan["prompt"])
        parts = [message.content for message in result.messages]
        return {"text": "\n".join(part.text for part in parts if isinstance(part, TextContent))}

    async def resources(self) -> list[str]:
        return [str(resource.uri) for resource in (await self.client.list_resources()).resources]

    async def templates(self) -> list[str]:
        result = await self.client.list_resource_templates()
        return [template.uri_template for template in result.resource_templates]

    async def resource(self) -> Json:
        parts = (await self.client.read_resource(self.plan["resource"])).contents
        return {"text": "\n".join(p.text for p in parts if isinstance(p, TextResourceContents))}

    async def listen(self) -> Json | None:
        if "update" not in self.plan or self.client.protocol_version < "2026-07-28":
            return None
        async with self.client.listen(resource_subscriptions=[self.plan["resource"]]) as events:
            await self._call("update")
            event = await anext(events)
            return {
                "acknowledged": events.honored.resource_subscriptions,
                "updated": event.uri if isinstance(event, ResourceUpdated) else None,
            }

    async def refusal(self) -> Json:
        return await self._call("refusal")

    async def after_refusal(self) -> Json:
        return await self._call("call")

    async def early_progress(self) -> int | None:
        if "endless" not in self.plan:
            return None
        arrivals: asyncio.Queue[int] = asyncio.Queue()

        async def note(progress: float, total: float | None, message: str | None) -> None:
            arrivals.put_nowait(int(progress))

        call = asyncio.create_task(self._call("endless", progress_callback=note))
        try:
            return await arrivals.get()
        finally:
            call.cancel()
            await asyncio.gather(call, return_exceptions=True)

    def in_order(self) -> list[Callable[[], Awaitable[object]]]:
        return [
            *(self.tools, self.call, self.progress, self.elicitation),
            *(self.prompts, self.prompt, self.resources, self.templates, self.resource),
            *(self.listen, self.refusal, self.after_refusal, self.early_progress),
        ]


def describe(error: BaseException) -> Json:
    if isinstance(error, BaseExceptionGroup):
        return describe(error.exceptions[0])
    code, message, reason = None, str(error), None
    if isinstance(error, MCPError):
        code, message, data = error.error.code, error.error.message, error.error.data
        reason = data.get("reason") if isinstance(data, dict) else None
    elif isinstance(error, httpx2.HTTPStatusError):
        code = error.response.status_code
    kind = type(error).__name__
    return {"error": {"kind": kind, "code": code, "message": message, "reason": reason}}


async def observe(options: argparse.Namespace) -> Json:
    plan = SERVERS[options.server]
    headers = dict(options.header)
    questions: list[str] = []

    async def answer(context: object, params: Any) -> ElicitResult:
        questions.append(params.message)
        return ElicitResult(action="accept", content=plan["answer"])

    async with contextlib.AsyncExitStack() as stack:
        # trust_env=False keeps loopback traffic away from any HTTP_PROXY.
        http = httpx2.AsyncClient(headers=headers, timeout=None, trust_env=False)
        if options.transport == "sse":
            transport = sse_client(options.url, httpx_client_factory=lambda *_, **__: http)
        else:
            await stack.enter_async_context(http)
            transport = streamable_http_client(options.url, http_client=http)
        client = Client(transport, mode=options.protocol, elicitation_callback=answer, cache=None)
        try:
            async with asyncio.timeout(options.timeout):
                await stack.enter_async_context(client)
        except Exception as error:
            return {"connect": describe(error)}

        name = client.server_info.name if client.server_info else None
        seen: Json = {"connect": {"protocol": client.protocol_version, "server": name}}
        for step in Steps(client, plan, questions).in_order():
            if step.__name__ in options.skip:
                continue
            try:
                seen[step.__name__] = await asyncio.wait_for(step(), options.timeout)
            except Exception as error:
                seen[step.__name__] = describe(error)
        return seen


def header(text: str) -> tuple[str, str]:
    name, value = text.split(":", 1)
    return name.strip(), value.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("--server", choices=["everything", "filesystem", "payments"], required=True)
    parser.add_argument("--transport", choices=["http", "sse"], default="http")
    parser.add_argument("--protocol", choices=["auto", "legacy"], default="auto")
    parser.add_argument("--header", type=header, action="append", default=[])
    parser.add_argument("--skip", action="append", default=[], metavar="STEP")
    parser.add_argument("--timeout", type=float, default=20, help="seconds for each step")
    print(json.dumps(asyncio.run(observe(parser.parse_args()))))


if __name__ == "__main__":
    main()
