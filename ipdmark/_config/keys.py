"""Reads the key files that a config names, which a service under systemd may not open itself."""

import os
from contextlib import suppress
from functools import cache

from .._mark.key import Key
from .._text.errors import UsageError

KEY_REMEDY = "make one with `ipdmark keygen`, and name it as `key_file` in [mark]"
NO_KEY = "there is no key, so this host serves only `ipdmark investigate`"

_HANDED_OVER = "/etc/ipdmark"  # the units load each file in it as the credential ipdmark_NAME
_MOST_HANDED_OVER = 1 << 20  # bytes; with more, systemd refuses to start a unit, and hardly says why


def check_room_for_keys(config: str) -> None:
    if os.path.dirname(os.path.abspath(config)) == _HANDED_OVER and os.stat(config).st_size > _MOST_HANDED_OVER:
        raise UsageError(
            f"{config} is over 1 MiB, which is all that systemd takes from {_HANDED_OVER}; move it to another folder, "
            "and name it in the unit's ExecStart and ExecReload with `systemctl edit`"
        )


def load_key(path: str) -> Key:
    """Under systemd the service cannot read the file itself, but is handed a copy as a credential."""
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if not credentials or os.access(path, os.R_OK):  # which includes a world-readable key, to be refused
        return Key.load(path)
    folder, name = os.path.split(os.path.normpath(path))
    if os.path.exists(own := os.path.join(credentials, name)):
        return Key.load(own)
    if not os.path.lexists(path) and os.access(folder, os.X_OK):
        return Key.load(path)
    if folder != _HANDED_OVER or os.path.islink(path):
        raise UsageError(f"the service cannot read {path}; move it to {_HANDED_OVER}, as a plain file, and restart")
    copy = os.path.join(credentials, f"ipdmark_{name}")
    if _versions_at_start().get(name) != _versions().get(name) or not os.path.exists(copy):
        raise UsageError(f"{path} is new or has changed, and systemd hands over keys only at the start; restart")
    try:
        return Key.load(copy)
    except UsageError as error:
        raise UsageError(str(error).replace(copy, path)) from None


def _versions() -> dict[str, tuple[int, int]]:
    """What tells that a file has been written or replaced, without the right to read it."""
    with suppress(OSError), os.scandir(_HANDED_OVER) as entries:
        return {entry.name: (entry.inode(), entry.stat(follow_symlinks=False).st_mtime_ns) for entry in entries}
    return {}


_versions_at_start = cache(_versions)


def check_key(path: str) -> str:
    """A comment on a key file, for `--check`, which may lack the right to read it."""
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    except PermissionError:
        return f"# {path!r} was not checked: this user may not read it"
    except OSError:
        pass
    return f"# {path!r} holds key {Key.load(path).id}"
