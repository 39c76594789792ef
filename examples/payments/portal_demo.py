"""Runs the payments server behind Envoy and the portal, until Ctrl-C, and says what to try."""

import contextlib
import sys
import tempfile

from demo import EXAMPLE, main, running, say

STEPS = """
1. In another terminal, call a tool as an agent would. The answer is a link.

   {python} {example}/call.py --url {gateway}/payments/mcp \\
     -H 'X-MCP-Human-ID: user-1@example.test' -H 'X-MCP-Agent-ID: billing-agent' list_invoices

2. Open the link, sign in as user-1@example.test, and approve. Now the call works.
3. Revoke the session at {portal}/agents. The call is refused again.

Press Ctrl-C to stop.
"""


async def run(toolgate_path: str) -> None:
    async with contextlib.AsyncExitStack() as stack:
        state = stack.enter_context(tempfile.TemporaryDirectory(prefix="toolgate-portal-"))
        server = await stack.enter_async_context(
            running("server", sys.executable, EXAMPLE / "server.py", "--port", "0")
        )
        options = (
            *("--policy", EXAMPLE.parent / "portal/policy.yaml", "--state", state),
            *("--upstream", await server.url_after("listening")),
            *("--listen", "127.0.0.1:0", "--portal", "127.0.0.1:0"),
        )
        toolgate = await stack.enter_async_context(
            running("toolgate", toolgate_path, "up", *options)
        )
        gateway, portal = await toolgate.url_after("ready"), await toolgate.url_after("portal")
        say(STEPS.format(python=sys.executable, example=EXAMPLE, gateway=gateway, portal=portal))
        await toolgate.relay


if __name__ == "__main__":
    main(run, __doc__, status_on_ctrl_c=0)
