"""The stages of test_systemd.py in which an analyst who is not root reaches the packaged daemons through sshd."""

import json
import shlex

from ipdmark import __version__
from ipdmark._link.messages import Hello, Hold
from ipdmark._text.units import MILLISECOND
from lab.network import INSIDE
from tests.namespace.router import BOTH, EMBEDDER, UNITS

LOGIN = "analyst@127.0.0.1"
FLEET = f"ipdmark status --router {LOGIN} --detector {LOGIN} --json"


def is_let_in(router):
    """As docs/deploying.md says. The console is root's, on the same host."""
    router.run("""
        systemctl start ssh
        ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519
        echo "127.0.0.1 $(cat /etc/ssh/ssh_host_ed25519_key.pub)" >/root/.ssh/known_hosts
        useradd --create-home analyst
        install -d /home/analyst/.ssh
        echo "restrict,command=\\"ipdmark agent\\" $(cat /root/.ssh/id_ed25519.pub)" >/home/analyst/.ssh/authorized_keys
    """)
    outside = json.loads(router.run(FLEET, check=False).stdout)
    assert ["usermod -aG ipdmark" in row["fault"]["remedy"] for row in outside] == [True, True]

    router.run("usermod -aG ipdmark analyst")
    router.run(f"systemctl reload {BOTH}")  # at which systemd goes over the sockets' folders again
    rows = json.loads(router.run(FLEET).stdout)
    assert [(row["version"], row["key_ids"]) for row in rows] == [(__version__, [])] * 2
    assert len(json.loads(router.run("runuser -u analyst -- ipdmark status --json").stdout)) == 2


def holds_a_host(router):
    hello = Hello(daemon="embedder", case="c1", reason="ticket 4711", origin="elsewhere")
    hold = Hold(suspects=[INSIDE[4]], hold=400 * MILLISECOND)
    lines = shlex.join(message.model_dump_json() for message in (hello, hold))
    _, answer = router.run(f"printf '%s\\n' {lines} | ssh {LOGIN} ipdmark agent").stdout.splitlines()
    assert "senders" in json.loads(answer)
    router.wait_for_line(EMBEDDER, "ticket 4711")
    line = next(line for line in router.journal(EMBEDDER).splitlines() if "ticket 4711" in line)
    assert '"analyst"' in line and '"127.0.0.1"' in line and "elsewhere" not in line


def can_do_nothing_else(router):
    def refusal(command):
        done = router.run(f"runuser -u analyst -- {command}", check=False)
        assert done.returncode and not done.stdout
        return done.stderr

    router.run(f"systemctl restart {BOTH}")  # now with a key
    for words in (f"add --source {INSIDE[4]} --for 1min", "list"):
        assert "only root" in refusal(f"ipdmark select {words}")
    for path in ("/etc/ipdmark/key", f"/run/credentials/{EMBEDDER}.service/ipdmark_key"):
        assert "Permission denied" in refusal(f"cat {path}")
    assert "Permission denied" in refusal(f"ls /var/lib/{EMBEDDER}/")
    assert router.run("ls /run/ipdmark-*/ | grep -v : | sort -u").stdout.split() == ["status.sock"]
    assert "refused" in json.loads(router.run(f"ssh {LOGIN} ipdmark select list", check=False).stdout)


def is_not_needed(router):
    """As where the units were copied by hand. `scripts/install` makes the group again."""
    router.run(f"groupdel ipdmark; systemctl restart {BOTH}")
    assert [router.run(f"stat -c %a /run/{unit}/status.sock").stdout for unit in UNITS] == ["600\n"] * 2
