"""Shows Envoy allow a tool call, refuse another, then refuse the first in a revoked session."""

import argparse
import asyncio
import contextlib
import os
import re
import signal
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.exceptions import MCPError

EXAMPLE = Path(__file__).resolve().parent
INSTALLED_ENVOY = EXAMPLE.parents[1] / ".tools/bin/envoy"
IDENTITY = {
    "X-MCP-Human-ID": "user-1@example.test",
    "X-MCP-Agent-ID": "billing-agent",
    "X-MCP-Team-ID": "finance",
    "X-MCP-Agent-Session": "session-1",
}
ALLOWED = "allowed"
START_SECONDS = 60
WAIT_SECONDS = 10


class DemoError(Exception):
    """The demo did not go as told."""


def say(text: str) -> None:
    print(text, flush=True)


class Program:
    """A child process whose standard output is shown, and can be waited on."""

    def __init__(self, name: str, output: asyncio.StreamReader) -> None:
        self.name = name
        self.unread: asyncio.Queue[str | None] = asyncio.Queue()
        self.relay = asyncio.create_task(self.show(output))

    async def show(self, output: asyncio.StreamReader) -> None:
        async for raw in output:
            line = raw.decode(errors="replace").rstrip()
            say(f"   {self.name:<8} | {line}")
            self.unread.put_nowait(line)
        self.unread.put_nowait(None)

    async def line_with(self, text: str, seconds: float = WAIT_SECONDS) -> str:
        try:
            async with asyncio.timeout(seconds):
                while (line := await self.unread.get()) is not None:
                    if text in line:
                        return line
        except TimeoutError:
            raise DemoError(f"{self.name} did not print `{text}` within {seconds} s") from None
        raise DemoError(f"{self.name} ended before it printed `{text}`")

    async def url_after(self, word: str) -> str:
        line = await self.line_with(f"{word} http://", START_SECONDS)
        return line.split()[1]


@contextlib.asynccontextmanager
async def running(name: str, *command: str | Path) -> AsyncIterator[Program]:
    try:
        process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    except OSError as error:
        raise DemoError(f"cannot run `{command[0]}`: {error.strerror}") from None
    assert process.stdout is not None
    program = Program(name, process.stdout)
    try:
        yield program
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
            try:
                await asyncio.wait_for(process.wait(), WAIT_SECONDS)
            except TimeoutError:
                process.kill()
        program.relay.cancel()


async def call(client: Client, tool: str, **arguments: int) -> tuple[str, str]:
    """Returns ALLOWED or the reason for the refusal, and what the client was told."""
    try:
        result = await client.call_tool(tool, arguments)
    except MCPError as refusal:
        data = refusal.error.data
        reason = data.get("reason") if isinstance(data, dict) else None
        return reason or "an error", f"error {refusal.error.code}: {refusal.error.message}"
    if result.is_error:
        return "a tool error", str(result.content)
    return ALLOWED, str(result.structured_content)


async def expect(expected: str, answer: tuple[str, str], toolgate: Program, logged: str) -> None:
    outcome, told = answer
    if outcome != expected:
        raise DemoError(f"expected {expected}, but got {outcome}: {told}")
    await toolgate.line_with(logged)
    say(f"   {'client':<8} | {told}")


def copy_policy(folder: Path) -> Path:
    """Copies policy.yaml without the grant's toolRules, so that the grant covers every tool.

    One of those rules is a deliberate mistake, which shows what `toolgate check` warns of.
    """
    text = (EXAMPLE / "policy.yaml").read_text()
    policy = folder / "policy.yaml"
    policy.write_text(re.sub(r"  toolRules:\n(    .*\n)+", "", text))
    return policy


def revoke_session(policy: Path) -> None:
    # Renamed into place, so that toolgate never reads half a file.
    draft = policy.with_suffix(".draft")
    draft.write_text(policy.read_text().replace("revoked: false", "revoked: true"))
    draft.replace(policy)


async def tell_story(client: Client, toolgate: Program, policy: Path) -> None:
    say("\n1. The agent calls list_invoices. Its grant allows reading.")
    await expect(ALLOWED, await call(client, "list_invoices"), toolgate, "list_invoices")

    say("\n2. It calls delete_invoice. The grant allows nothing destructive.")
    reason = "side_effect_not_allowed"
    await expect(reason, await call(client, "delete_invoice", invoice_id=1), toolgate, reason)

    say("\n3. The session gets `revoked: true` in policy.yaml. The agent calls list_invoices.")
    revoke_session(policy)
    revoked_at = time.monotonic()
    while True:
        await asyncio.sleep(0.25)  # Each try prints a decision, so tries are spaced out.
        answer = await call(client, "list_invoices")
        if answer[0] != ALLOWED or time.monotonic() - revoked_at > WAIT_SECONDS:
            break
    await expect("session_revoked", answer, toolgate, "session_revoked")


async def run(toolgate_path: str) -> None:
    # SIGTERM takes the same way out as Ctrl-C, which stops both children.
    asyncio.get_running_loop().add_signal_handler(
        signal.SIGTERM, signal.raise_signal, signal.SIGINT
    )
    async with contextlib.AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="toolgate-demo-"))
        policy = copy_policy(Path(folder))

        say("Starting the payments server, and Envoy with toolgate in front of it.")
        server = await stack.enter_async_context(
            running("server", sys.executable, EXAMPLE / "server.py", "--port", "0")
        )
        upstream = await server.url_after("listening")
        options = ("--policy", folder, "--upstream", upstream, "--listen", "127.0.0.1:0")
        toolgate = await stack.enter_async_context(
            running("toolgate", toolgate_path, "up", *options)
        )
        gateway = await toolgate.url_after("ready")

        # trust_env=False keeps loopback traffic away from any HTTP_PROXY.
        http = await stack.enter_async_context(
            httpx2.AsyncClient(headers=IDENTITY, timeout=WAIT_SECONDS, trust_env=False)
        )
        transport = streamable_http_client(f"{gateway}/payments/mcp", http_client=http)
        async with Client(transport, read_timeout_seconds=WAIT_SECONDS) as client:
            await tell_story(client, toolgate, policy)
    say("\nOne call allowed and two refused, inside Envoy, with no restart.")
    say("\nPeople can give and withdraw consent themselves, in a browser. Try it: make demo-portal")


def first_cause(error: BaseException) -> BaseException:
    """The SDK's task groups wrap whatever is raised inside them."""
    return first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def main(
    demo: Callable[[str], Coroutine[None, None, None]],
    description: str | None,
    status_on_ctrl_c: int,
) -> None:
    """Reads the command line, and runs a demo with the path of the toolgate command."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--toolgate", required=True, metavar="PATH", help="the toolgate command")
    if INSTALLED_ENVOY.exists():
        os.environ.setdefault("TOOLGATE_ENVOY", str(INSTALLED_ENVOY))
    try:
        asyncio.run(demo(parser.parse_args().toolgate))
    except KeyboardInterrupt:
        sys.exit(status_on_ctrl_c)
    except (DemoError, MCPError, ExceptionGroup) as error:
        sys.exit(f"demo failed: {first_cause(error)}")


if __name__ == "__main__":
    main(run, __doc__, status_on_ctrl_c=130)
