"""Reasons why flows that a selector means may go unmarked or unread."""

import socket
from collections.abc import Iterator

from ipdmark._config.schema import Embedder
from ipdmark._config.selector import is_called
from ipdmark._rules import Policy

from ._turns import short_turns

OFFLOADING = (
    "the firewall offloads flows to a flowtable, where they skip the embedder; "
    "`ipdmark-embedder --check` prints the rules that exempt the selected ones"
)
REDIRECTED = (
    "selected packets are redirected to a program on this router, so they are not forwarded, and not marked; "
    "select the flows that the program sends on"
)


def of_config(settings: Embedder, policy: Policy) -> Iterator[str]:
    by_interface = any(each.in_interface or each.out_interface for each in settings.select)
    present = [name for _, name in socket.if_nameindex()] if by_interface else []
    for selector in settings.select:
        for wanted in dict.fromkeys([*selector.in_interface, *selector.out_interface]):
            if not any(is_called(name, wanted) for name in present):
                yield f"selector {selector.name!r}: no interface here is called {wanted}; see `ip -brief link`"
    yield from short_turns(settings, policy)
