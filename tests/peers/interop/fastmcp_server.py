"""Runs FastMCP with its default settings, and two tools named as the everything server's are."""

import sys

from fastmcp import FastMCP  # type: ignore[import-not-found]


def echo(message: str) -> str:
    return f"Echo: {message}"


def get_sum(a: int, b: int) -> int:
    return a + b


server = FastMCP("fastmcp")
server.tool(echo)
server.tool(get_sum, name="get-sum")
server.run(transport="http", port=int(sys.argv[1]), show_banner=False)
