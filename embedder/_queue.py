"""Binds and configures NFQUEUE queues over netlink. Packets are the engines' business."""

import errno
import socket
import struct

from ipdmark._daemon.host import NET_ADMIN, is_capable
from ipdmark._errors import Error

COPY_BYTES = 256  # of each packet: enough for any ordinary chain of headers
NLMSG_ERROR = 2

_NETLINK_NETFILTER, _SOL_NETLINK, _NO_ENOBUFS, _CAP_ACK, _SO_RCVBUFFORCE = 12, 270, 5, 10, 33
_CONFIG, _REQUEST, _ACK = 3 << 8 | 2, 1, 4
_COMMAND, _PARAMETERS, _LENGTH, _MASK, _FLAGS = range(1, 6)
_BIND, _COPY_PACKET, _FAIL_OPEN = 1, 2, 1
_MESSAGE_COST = 1280  # bytes of socket buffer that the kernel charges for one queued packet, at most

# The socket's buffer is what fills up, never the queue: the kernel then numbers the packets that it lets
# through, which is the only way to count them.
_ENDLESS = 2**30


def _config(queue: int, flags: int, *attributes: tuple[int, bytes]) -> bytes:
    body = struct.pack("!BBH", socket.AF_UNSPEC, 0, queue)
    for kind, value in attributes:
        body += struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)
    return struct.pack("=IHHII", 16 + len(body), _CONFIG, _REQUEST | flags, 0, 0) + body


def error_of(message: bytes) -> int | None:
    """The errno in an error message or acknowledgement. None for any other message."""
    kind, error = struct.unpack_from("=4xH10xi", message)
    return -error if kind == NLMSG_ERROR else None


def open_netlink() -> socket.socket:
    if not is_capable(NET_ADMIN):
        raise Error("no privilege to queue packets; run as root, or with the capability CAP_NET_ADMIN")
    try:
        return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
    except OSError as error:
        raise _unsupported(error.errno or 0) from None


def _unsupported(code: int) -> Error:
    return Error(f"this kernel has no NFQUEUE support ({errno.errorcode.get(code)}); run: modprobe nfnetlink_queue")


def is_free(queue: int) -> bool:
    """Asks without binding: a config message that sets nothing finds no queue, or someone else's."""
    with open_netlink() as probe:
        probe.send(_config(queue, _ACK))
        code = error_of(probe.recv(4096)) or 0
    if code not in (errno.ENODEV, errno.EPERM):
        raise _unsupported(code)
    return code == errno.ENODEV


def taken(queue: int) -> Error:
    return Error(f"queue {queue} is taken; stop the program that has it, or set `queue` to another number")


def bind(queue: int, backlog: int) -> socket.socket:
    """Binds and configures in one message, since a queue drops packets until it has a copy mode."""
    channel = open_netlink()
    configure(channel, queue, backlog, (_COMMAND, struct.pack("!BxH", _BIND, 0)))
    try:
        refused = error_of(channel.recv(4096, socket.MSG_PEEK | socket.MSG_DONTWAIT))
    except BlockingIOError:
        refused = None
    if refused:
        channel.close()
        raise taken(queue)
    return channel


def configure(channel: socket.socket, queue: int, backlog: int, *first: tuple[int, bytes]) -> None:
    """Headers only, and fail open once about `backlog` packets wait unread."""
    for option in (_NO_ENOBUFS, _CAP_ACK):
        channel.setsockopt(_SOL_NETLINK, option, 1)
    size = backlog * _MESSAGE_COST // 2  # the kernel doubles it
    try:
        channel.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)
    except PermissionError:  # in a user namespace, net.core.rmem_max is the limit
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
    fail_open = struct.pack("!I", _FAIL_OPEN)
    settings = (
        (_PARAMETERS, struct.pack("!IB", COPY_BYTES, _COPY_PACKET)),
        (_LENGTH, struct.pack("!I", _ENDLESS)),
    )
    channel.send(_config(queue, 0, *first, *settings, (_MASK, fail_open), (_FLAGS, fail_open)))


def shut(channel: socket.socket, queue: int) -> None:
    """From now on the queue is always full, so packets pass it by and closing it loses none."""
    channel.send(_config(queue, 0, (_LENGTH, struct.pack("!I", 0))))
