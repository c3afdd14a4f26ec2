"""A new Debian system under real systemd, whose network is that of one of the lab's hosts."""

import ast
import os
import platform
import shutil
import ssl
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .host import Host, wait_for
from .network import ROOT, Lab

DEBIAN_12, DEBIAN_13 = "bookworm", "trixie"

_CERTIFICATES = "etc/host-certificates.pem"
_PIP_SETTINGS = ("index-url", "proxy", "trusted-host")
_PROXIES = ("http_proxy", "https_proxy", "no_proxy")
_CGROUPS = Path("/sys/fs/cgroup")
_TIME_TO_BOOT, _TIME_TO_RUN, _TIME_TO_DOWNLOAD = 60, 120, 900  # seconds

# Joins the cgroups before `--`. nspawn then gets a /run of its own, since it leaves files there.
# The two system calls let it ask about the clock, as on a real host. It has no capability to set it.
# Without CAP_SYSLOG, syslog-ng would keep the capabilities that it drops on a real host.
_BOOT = """
until [ "$1" = -- ]; do echo $$ >"$1/cgroup.procs"; shift; done
mount -t tmpfs tmpfs /run
exec systemd-nspawn --directory "$2" --boot --capability CAP_NET_ADMIN,CAP_SYSLOG --register no \
    --keep-unit --system-call-filter 'adjtimex clock_adjtime' --resolv-conf off --link-journal no --console pipe
"""


def _output(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=_TIME_TO_DOWNLOAD)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed with {done.returncode}: {done.stdout[-1000:]}{done.stderr}")
    return done.stdout


def copy_checkout(destination: Path) -> None:
    """What a new clone would hold once the work in this one was committed."""
    listing = ("ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for name in _output("git", "-c", f"safe.directory={ROOT}", "-C", ROOT, *listing).split("\0"):
        if (ROOT / name).is_file():
            (destination / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, destination / name)


def _mirror() -> list[str]:
    """This machine's Debian mirror. With none, mmdebstrap takes its default."""
    wanted = ("Label: Debian", f"Codename: {platform.freedesktop_os_release().get('VERSION_CODENAME')}")
    return _output("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()[:1]


def _apt_settings() -> str:
    """Those by which this machine's apt reaches its mirror."""
    names = (f"Acquire::{name}" for name in ("http", "https", "Check-Date", "Check-Valid-Until"))
    return _output("apt-config", "dump", "--no-empty", *names) + 'Acquire::Languages "none";'


def _pip_settings() -> dict[str, str]:
    """Those that this machine's `pip install` would use."""
    listed = dict(line.split("=", 1) for line in _output(sys.executable, "-m", "pip", "config", "list").splitlines())
    settings = {}
    for section in ("global.", "install.", ":env:."):  # in rising precedence
        for key, value in listed.items():
            if key.startswith(section):
                settings[key.removeprefix(section)] = ast.literal_eval(value)
    return settings


def _share_registries(root: Path) -> dict[str, str]:
    """Lets apt and pip reach their registries as this machine's do. Returns the variables that this takes."""
    for name in ("etc/resolv.conf", "etc/hosts"):
        (root / name).unlink(missing_ok=True)
        shutil.copyfile(f"/{name}", root / name)
    variables = {name: value for name, value in os.environ.items() if name.lower() in _PROXIES}
    pip = _pip_settings()
    variables |= {f"PIP_{key.upper().replace('-', '_')}": pip[key] for key in _PIP_SETTINGS if key in pip}
    certificates = pip.get("cert", ssl.get_default_verify_paths().cafile)
    if certificates:
        shutil.copyfile(certificates, root / _CERTIFICATES)
        (root / "etc/apt/apt.conf.d/99z-host").write_text(f'Acquire::https::CAInfo "/{_CERTIFICATES}";\n')
        variables["PIP_CERT"] = f"/{_CERTIFICATES}"
    return variables


def _remove_cgroup(top: Path) -> bool:
    with suppress(OSError):  # until its last process has gone
        for folder, _, _ in os.walk(top, topdown=False):
            os.rmdir(folder)
    return not top.exists()


@contextmanager
def _new_cgroups() -> Iterator[list[Path]]:
    """One below ours in each hierarchy that systemd uses, so that containers neither meet nor leave any."""
    mounts = {"name=systemd": _CGROUPS / "systemd", "": _CGROUPS / "unified"}
    if (_CGROUPS / "cgroup.procs").exists():
        mounts = {"": _CGROUPS}
    name = f"ipdmark-{os.urandom(4).hex()}"  # one name, since nspawn copies it from one to the other
    made = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, hierarchy, ours = line.split(":", 2)
            if hierarchy in mounts and mounts[hierarchy].exists():
                made.append(Path(f"{mounts[hierarchy]}{ours}", name))
                made[-1].mkdir()
        yield made
    finally:
        wait_for(lambda: all([_remove_cgroup(top) for top in made]), "the container's processes to end")


class Container:
    """Booted, and gone with the lab. It has systemd and Debian's bare minimum: no Python, compiler or iptables."""

    def __init__(self, lab: Lab, host: Host, suite: str = DEBIAN_12) -> None:
        self.root = Path(tempfile.mkdtemp(prefix="container", dir=lab.folder))
        self.root.chmod(0o755)
        options = ["--variant=minbase", "--include=systemd-sysv,dbus", "--skip=cleanup/apt/lists"]
        options += ["--dpkgopt=force-unsafe-io", f"--aptopt={_apt_settings()}"]
        _output("unshare", "--mount", "mmdebstrap", *options, suite, self.root, *_mirror())
        self._registries = _share_registries(self.root)

        cgroups = lab.enter_context(_new_cgroups())
        console = self.root.with_suffix(".log")
        with open(console, "w") as log:
            shell = ("unshare", "--mount", "sh", "-ec", _BOOT, "sh")
            self._nspawn = host.spawn(*shell, *cgroups, "--", self.root, stdout=log, stderr=log)
        self._init = 0
        wait_for(lambda: self._nspawn.poll() is not None or self._has_booted(), "the container to boot", _TIME_TO_BOOT)
        if self._nspawn.poll() is not None:
            raise RuntimeError(f"the container did not boot: {console.read_text()}")

    def _has_booted(self) -> bool:
        with suppress(OSError):
            for child in Path(f"/proc/{self._nspawn.pid}/task/{self._nspawn.pid}/children").read_text().split():
                if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                    self._init = int(child)
                    return self.run("systemctl is-system-running", check=False).stdout in ("running\n", "degraded\n")
        return False

    def run(self, script: str, check: bool = True, online: bool = False) -> "subprocess.CompletedProcess[str]":
        """Runs shell commands as root. With `online` they, but no service, have this machine's network."""
        spaces = ["--mount", "--uts", "--ipc", "--pid", "--cgroup", "--root", "--wd"]
        variables = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/root", "LANG": "C.UTF-8"}
        if online:
            variables |= self._registries
        else:
            spaces.append("--net")
        done = subprocess.run(
            ["nsenter", "--target", str(self._init), *spaces, "bash", "-ec", script],
            env=variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_TIME_TO_DOWNLOAD if online else _TIME_TO_RUN,
        )
        if check and done.returncode:
            raise RuntimeError(f"`{script}` failed with {done.returncode}: {done.stdout}{done.stderr}")
        return done
