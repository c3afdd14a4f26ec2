"""Why a daemon cannot be asked, and what to do about it. `Fault` makes what the far end said printable."""

import re

from ..._link.messages import Refusal
from ..._link.terms import GROUP, PROTOCOL, Daemon
from ..._text.units import SECOND
from ..case.record import Fault

_QUOTED = 200  # characters of the far end's words
_SSH_FAILED, _NOT_FOUND = 255, 127  # the exit statuses of ssh itself, and of a shell
_UNREACHABLE = re.compile(r"Could not resolve|connect to host|kex_exchange|banner exchange|Connection (closed|reset)")
_LOGIN_REFUSED = re.compile(r"Permission denied \(|Too many authentication failures")
_SAME_RELEASE = "install the same release of ipdmark here and there, and restart the daemon"


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()[:_QUOTED]


def _with(cause: str, words: str) -> str:
    return f"{cause}: {words}" if words else cause


def _start(daemon: Daemon) -> str:
    return f"on that host, run: systemctl enable --now ipdmark-{daemon}"


def _look_at(daemon: Daemon) -> str:
    return f"on that host, see: journalctl -u ipdmark-{daemon}"


def older_daemon(daemon: Daemon) -> Fault:
    return Fault(
        cause=f"the {daemon} is of an older release, which serves no console",
        remedy=f"upgrade ipdmark on that host, and run: systemctl restart ipdmark-{daemon}",
    )


def of_refusal(refusal: Refusal, daemon: Daemon) -> Fault:
    detail = refusal.detail
    match refusal.refused:
        case "older_daemon":
            return older_daemon(daemon)
        case "no_daemon":
            return Fault(cause=detail, remedy=_start(daemon))
        case "other_daemon":
            remedy = (
                f"give an embedder as --router and a detector as --detector; if it should run there, {_start(daemon)}"
            )
            return Fault(cause=f"no {daemon} was found; {detail}", remedy=remedy)
        case "permission":
            remedy = f"on that host, run: usermod -aG {GROUP} USER; then log in again"
            return Fault(cause=f"no permission: {detail}", remedy=remedy)
        case "protocol":
            return Fault(cause=f"this console speaks protocol {PROTOCOL}, and {detail}", remedy=_SAME_RELEASE)
        case "busy":
            return Fault(cause=f"the {daemon} is busy: {detail}", remedy="try again when other cases have ended")
        case "lapsed":
            remedy = "keep the console running, on a link that does not stall, and try again"
            return Fault(cause=f"the lease lapsed: {detail}", remedy=remedy)
        case "request":
            remedy = f"change what is asked, or the {daemon}'s config; {_look_at(daemon)}"
            return Fault(cause=f"the {daemon} refused: {detail}", remedy=remedy)


def of_socket(error: OSError, path: str, daemon: Daemon) -> Fault:
    if isinstance(error, PermissionError):
        refusal = Refusal(refused="permission", detail=f"this user may not open {path}")
    elif isinstance(error, BlockingIOError):
        refusal = Refusal(refused="busy", detail="too many clients wait for it")
    else:
        refusal = Refusal(refused="no_daemon", detail=f"no {daemon} is running at {path}: {error.strerror}")
    return of_refusal(refusal, daemon)


def of_program(error: OSError, program: str) -> Fault:
    return Fault(cause=f"cannot run {program}: {error.strerror}", remedy="install openssh-client, or mend IPDMARK_SSH")


def of_ssh(status: int, complaints: str, where: str) -> Fault:
    """For an ssh that ended with no word from the agent."""
    words = last_line(complaints)
    if "No such command 'agent'" in complaints:
        return Fault(cause="its ipdmark is of an older release, with no `agent`", remedy="upgrade ipdmark on that host")
    if status == _NOT_FOUND:
        remedy = "install ipdmark on that host, in the PATH that SSH gives a command"
        return Fault(cause=_with("ipdmark is not installed there", words), remedy=remedy)
    if status == _SSH_FAILED and (fault := _of_ssh_itself(complaints, where)):
        return fault
    cause = _with(f"ssh ended with status {status} before the agent spoke", words)
    return Fault(cause=cause, remedy=f"see what this says: ssh {where} ipdmark agent </dev/null")


def _of_ssh_itself(complaints: str, where: str) -> Fault | None:
    words = last_line(complaints)
    if "Host key verification failed" in complaints:
        if "has changed" in complaints.lower():
            remedy = "find out why from the host's owner, before you change ~/.ssh/known_hosts"
            return Fault(cause="its host key has changed", remedy=remedy)
        return Fault(cause="its host key is not known", remedy=f"check the fingerprint, and accept it: ssh {where}")
    if _LOGIN_REFUSED.search(complaints):
        remedy = "check the user's name, and that your key is in that user's ~/.ssh/authorized_keys"
        return Fault(cause=_with("the login was refused", words), remedy=remedy)
    if _UNREACHABLE.search(complaints):
        remedy = f"check the name, the network and the host's sshd with: ssh -v {where}"
        return Fault(cause=_with("the host cannot be reached", words), remedy=remedy)
    return None


def chatter(line: bytes) -> Fault:
    words = line[:_QUOTED].decode(errors="replace").strip()
    return Fault(
        cause=f'something other than ipdmark spoke first: "{words}"',
        remedy="have that login print nothing when it runs a command; look in its shell's start-up files",
    )


def garbled(daemon: Daemon, how: str) -> Fault:
    return Fault(cause=f"the {daemon} broke the protocol: {how}", remedy=_SAME_RELEASE)


def lost(daemon: Daemon, words: str) -> Fault:
    return Fault(cause=_with("the link was lost", words), remedy=f"check the network; {_look_at(daemon)}")


def silent(daemon: Daemon, patience: int, is_greeted: bool, words: str = "") -> Fault:
    seconds = f"{patience / SECOND:g} s"
    if is_greeted:
        return Fault(cause=f"timed out: no answer in {seconds}", remedy=f"check the network; {_look_at(daemon)}")
    remedy = f"check that the host is up, that ssh logs in without waiting, and that the {daemon} is not stopped"
    return Fault(cause=_with(f"timed out: no greeting in {seconds}", words), remedy=remedy)
