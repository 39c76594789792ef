"""A small MCP server that keeps invoices in memory. It checks no permissions: toolgate does."""

import argparse
import asyncio
import itertools
import socket
from typing import Annotated

import uvicorn
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve
from mcp.server.mcpserver.exceptions import ToolError
from mcp_types import ToolAnnotations
from pydantic import BaseModel

LEDGER_URI = "payments://ledger"
APPROVAL_THRESHOLD = 1000
BOOKING_STEPS = ("checking", "numbering", "booking")
SECONDS_PER_STEP = 0.2


class Invoice(BaseModel):
    id: int
    customer: str
    amount: int


class Approval(BaseModel):
    approved: bool


server = MCPServer("payments", version="1.0.0", log_level="WARNING")
invoices = {
    1: Invoice(id=1, customer="customer-1", amount=120),
    2: Invoice(id=2, customer="customer-2", amount=75),
}
invoice_ids = itertools.count(len(invoices) + 1)


@server.tool(annotations=ToolAnnotations(read_only_hint=True))
async def list_invoices() -> list[Invoice]:
    """List every invoice."""
    return list(invoices.values())


async def approve(amount: int) -> Approval | Elicit[Approval]:
    if amount <= APPROVAL_THRESHOLD:
        return Approval(approved=True)
    return Elicit(f"Approve an invoice of {amount}?", Approval)


@server.tool(annotations=ToolAnnotations(read_only_hint=False, destructive_hint=False))
async def create_invoice(
    customer: str, amount: int, approval: Annotated[Approval, Resolve(approve)], context: Context
) -> Invoice:
    """Create an invoice. The user is asked to approve a large one."""
    if not approval.approved:
        raise ToolError("the invoice was not approved")
    for done, step in enumerate(BOOKING_STEPS):
        await context.report_progress(done, len(BOOKING_STEPS), step)
        await asyncio.sleep(SECONDS_PER_STEP)  # Stands in for a slow accounting system.
    invoice = Invoice(id=next(invoice_ids), customer=customer, amount=amount)
    invoices[invoice.id] = invoice
    await context.notify_resource_updated(LEDGER_URI)
    return invoice


@server.tool(
    annotations=ToolAnnotations(read_only_hint=False, destructive_hint=True, idempotent_hint=True)
)
async def delete_invoice(invoice_id: int, context: Context) -> str:
    """Delete an invoice for good."""
    if invoices.pop(invoice_id, None) is None:
        return f"there is no invoice {invoice_id}"
    await context.notify_resource_updated(LEDGER_URI)
    return f"deleted invoice {invoice_id}"


@server.resource(LEDGER_URI, mime_type="text/csv")
async def ledger() -> str:
    """Every invoice, one a line."""
    return "".join(f"{each.id},{each.customer},{each.amount}\n" for each in invoices.values())


@server.prompt()
async def payment_reminder(customer: str) -> str:
    """Draft a reminder about unpaid invoices."""
    return f"Write a polite reminder to {customer} about their unpaid invoices."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000, help="0 picks a free port")
    # Listening before uvicorn starts gives the port, and queues any client that comes early.
    with socket.create_server(("127.0.0.1", parser.parse_args().port)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        config = uvicorn.Config(
            server.streamable_http_app(), log_level="warning", timeout_graceful_shutdown=1
        )
        print(f"listening http://127.0.0.1:{listener.getsockname()[1]}/mcp", flush=True)
        uvicorn.Server(config).run(sockets=[listener])


if __name__ == "__main__":
    main()
