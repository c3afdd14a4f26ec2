"""Who may open a daemon's socket, and what each caller may do there."""

import ctypes
import grp
import os
import pwd
import socket
import struct
from enum import Enum, auto
from typing import NamedTuple

from .._link.terms import GROUP
from .outlet import log

_CREDENTIALS = struct.Struct("iII")  # struct ucred
_SO_PEERGROUPS = 59
_MOST_GROUPS = 65_536  # of a process; Python's own getsockopt has room for 256
_getsockopt = ctypes.CDLL(None).getsockopt

# An access control list as Linux stores it: a version, then entries of a kind, its rights and an id.
_ACL_VERSION, _ACL_ENTRY = struct.pack("<I", 2), struct.Struct("<HHI")
_OWNER, _OWNING_GROUP, _NAMED_GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x08, 0x10, 0x20
_READ_WRITE, _NO_ID = 6, 2**32 - 1


class Role(Enum):
    OPERATOR = auto()  # root or the daemon's own user, who may do anything
    ANALYST = auto()  # a member of the group, who may open a link and list flows
    ONLOOKER = auto()  # anyone else for whom the socket's mode was opened, who may list flows


class Peer(NamedTuple):
    uid: int
    role: Role

    @property
    def user(self) -> str:
        try:
            return pwd.getpwuid(self.uid).pw_name
        except KeyError:
            return str(self.uid)


def analysts_group() -> int | None:
    try:
        return grp.getgrnam(GROUP).gr_gid
    except KeyError:
        return None


def open_to(group: int, path: str) -> None:
    """By an access control list, since a unit's dynamic user is not in the group, and so cannot give it a file."""
    entries = [
        (_OWNER, _READ_WRITE, _NO_ID),
        (_OWNING_GROUP, 0, _NO_ID),
        (_NAMED_GROUP, _READ_WRITE, group),
        (_MASK, _READ_WRITE, _NO_ID),
        (_OTHERS, 0, _NO_ID),
    ]
    acl = _ACL_VERSION + b"".join(_ACL_ENTRY.pack(*entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", acl, follow_symlinks=False)
    except OSError:
        _give_to(group, path)


def _give_to(group: int, path: str) -> None:
    """For a file system with no such lists. A unit's sandbox forbids it."""
    try:
        os.chown(path, -1, group, follow_symlinks=False)
        os.chmod(path, 0o660)
    except OSError as error:
        log.warning("cannot open %s to the group %s, so only root can investigate: %s", path, GROUP, error.strerror)


def peer_of(client: socket.socket, group: int | None) -> Peer:
    """By what the kernel noted when it connected."""
    _, uid, gid = _CREDENTIALS.unpack(client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))
    if uid in (0, os.geteuid()):
        return Peer(uid, Role.OPERATOR)
    return Peer(uid, Role.ANALYST if group in (gid, *_further_groups(client)) else Role.ONLOOKER)


def _further_groups(client: socket.socket) -> list[int]:
    groups = (ctypes.c_uint32 * _MOST_GROUPS)()
    size = ctypes.c_uint32(ctypes.sizeof(groups))
    if _getsockopt(client.fileno(), socket.SOL_SOCKET, _SO_PEERGROUPS, groups, ctypes.byref(size)) < 0:
        return []
    return groups[: size.value // ctypes.sizeof(ctypes.c_uint32)]
