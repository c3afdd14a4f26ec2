"""Where this host's daemons listen. It needs no library, so that the agent starts quickly."""

import os
import tomllib

from ..._daemon.status import default_sockets, is_listening
from ..._link.terms import Daemon

_CONFIG = "/etc/ipdmark/ipdmark.toml"


def local_sockets(daemon: Daemon) -> list[str]:
    """Those of the running daemons of this kind: the one that the config names, and then the usual ones."""
    usual = [path for path in default_sockets() if _is_named_for(daemon, path)]
    return [path for path in dict.fromkeys([*_configured(daemon), *usual]) if is_listening(path)]


def every_socket(daemon: Daemon) -> list[str]:
    """Those of this kind first. A unit with a name of its own has a socket whose path does not tell its kind."""
    others = [*default_sockets(), *_configured("embedder"), *_configured("detector")]
    return list(dict.fromkeys([*local_sockets(daemon), *others]))


def _is_named_for(daemon: Daemon, path: str) -> bool:
    folder, name = os.path.split(path)
    return name.startswith(daemon) or os.path.basename(folder).startswith(f"ipdmark-{daemon}")


def _configured(daemon: Daemon) -> list[str]:
    """A config that this user cannot read, or that is wrong, names none."""
    try:
        with open(_CONFIG, "rb") as file:
            return [os.path.join(os.path.dirname(_CONFIG), tomllib.load(file)[daemon]["status_socket"].strip())]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []
