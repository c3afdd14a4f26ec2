"""Debian's OpenSSH on a lab's hosts. Its keys and accounts are the lab's alone, and this machine's stay as they are."""

import shlex
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from .daemons import BIN
from .host import Host, Word
from .network import Lab

ANALYST, ANALYST_ID = "analyst", 61_000  # an account that is not root; the number is that of its own group too
GROUP, GROUP_ID = "ipdmark", 61_001  # the analyst is its one member
PORT = 22

_HOME = "/run/home"  # of both accounts. Only root may enter the lab's folder
_PASSWD = f"""\
root:*:0:0::{_HOME}:/bin/sh
{ANALYST}:*:{ANALYST_ID}:{ANALYST_ID}::{_HOME}:/bin/sh
sshd:*:65534:65534::/run/sshd:/bin/false
"""
_GROUPS = f"""\
root:*:0:
{ANALYST}:*:{ANALYST_ID}:
{GROUP}:*:{GROUP_ID}:{ANALYST}
"""
_SERVER = f"""\
AuthorizedKeysFile {_HOME}/%u.keys
AuthenticationMethods publickey
SetEnv "PATH={BIN}:/usr/sbin:/usr/bin:/sbin:/bin"
PidFile none
PrintMotd no
LogLevel ERROR
"""


def _script(*commands: tuple[Word, ...]) -> str:
    return " && ".join(shlex.join(map(str, command)) for command in commands)


class Ssh:
    """One client's key and config, and the servers that accept it. `command` is that client."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self.folder = Path(tempfile.mkdtemp(prefix="ssh", dir=lab.folder))
        self.config, self.known_hosts = self.folder / "ssh_config", self.folder / "known_hosts"
        self.command = ["ssh", "-F", str(self.config)]
        self._public_key = self._make_key(self.folder / "user")
        (self.folder / "passwd").write_text(_PASSWD)
        (self.folder / "group").write_text(_GROUPS)
        self.config.write_text(
            f'IdentityFile "{self.folder}/user"\nIdentitiesOnly yes\nIdentityAgent none\nBatchMode yes\n'
            f'UserKnownHostsFile "{self.known_hosts}"\nGlobalKnownHostsFile none\n'
            "StrictHostKeyChecking yes\nUpdateHostKeys no\n"
        )

    def _make_key(self, path: Path) -> str:
        """Returns its public half."""
        self._lab.inside.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", path.name, "-f", path)
        return path.with_suffix(".pub").read_text()

    def _bind_accounts(self) -> str:
        return _script(*(("mount", "-n", "--bind", self.folder / name, f"/etc/{name}") for name in ("passwd", "group")))

    def with_accounts(self, *command: Word) -> list[Word]:
        """The command, such as a daemon's, where the servers' users and groups exist."""
        return ["unshare", "--mount", "sh", "-c", f'{self._bind_accounts()} && exec "$@"', "sh", *command]

    def name(self, name: str, address: str, port: int = PORT, user: str = "root") -> None:
        """Adds a destination to the client's config."""
        with open(self.config, "a") as config:
            config.write(f"Host {name}\n HostName {address}\n Port {port}\n User {user}\n HostKeyAlias {name}\n")

    def serve(
        self,
        host: Host,
        address: str,
        port: int = PORT,
        known_as: str = "*",
        runtime: Mapping[str, Path] | None = None,
        forced: str | None = None,
    ) -> Path:
        """Starts a server with a new host key, which the client trusts for the pattern `known_as`. Returns its log.

        Its /run has only the folders of `runtime`, under those names, and its login records go nowhere.
        It lets in root, or else with a `forced` command only the analyst, who can run nothing else.
        """
        own = Path(tempfile.mkdtemp(prefix="sshd", dir=self.folder))
        with open(self.known_hosts, "a") as known_hosts:
            known_hosts.write(f"{known_as} {self._make_key(own / 'host')}")
        user, limits = (ANALYST, f'restrict,command="{forced}" ') if forced else ("root", "")
        (own / "keys").write_text(limits + self._public_key)
        (own / "config").write_text(f'HostKey "{own}/host"\nListenAddress {address}:{port}\n{_SERVER}')

        steps: list[tuple[Word, ...]] = [
            ("mkdir", "-m", 755, "/run/sshd", _HOME),
            ("install", "-m", 644, own / "keys", f"{_HOME}/{user}.keys"),
            ("mount", "-n", "-t", "tmpfs", "log", "/var/log"),
        ]
        for name, folder in (runtime or {}).items():
            folder.chmod(0o755)  # as systemd makes it
            steps += [("mkdir", f"/run/{name}"), ("mount", "-n", "--bind", folder, f"/run/{name}")]
        sshd = shutil.which("sshd") or "/usr/sbin/sshd"
        prepare = f"{_script(*steps)} && {self._bind_accounts()}"
        host.spawn_sealed(sshd, "-D", "-E", own / "log", "-f", own / "config", prepare=prepare)
        host.await_listener(port, address)
        return own / "log"
