"""The stages of test_systemd.py in which an analyst who is not root reaches the packaged daemons through sshd."""

import json

from ipdmark import __version__
from lab.network import INSIDE, OUTSIDE
from lab.traffic import Stream
from tests.namespace.router import BOTH, EMBEDDER, TRAFFIC, UNITS

LOGIN = "analyst@127.0.0.1"
DAEMONS = f"--router {LOGIN} --detector {LOGIN}"
FLEET = f"ipdmark status {DAEMONS} --json"
RELAY, RELAYED = 1081, 8444  # the port that it listens on, and the one beyond it
WITNESSED = 8445  # apart from the ports that the later stages count through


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


def finds_a_host(router):
    """With the packaged config. The relay is on the monitor, and sends on to a port of the router's."""
    lab = router.lab
    lab.monitor.spawn("socat", f"TCP-LISTEN:{RELAY}", f"TCP:{OUTSIDE[4]}:{RELAYED},nodelay")
    lab.monitor.await_listener(RELAY)
    stream = Stream(lab, RELAYED, "tcp", via=RELAY, sink=(lab.router, OUTSIDE[4]), **TRAFFIC)
    witness = Stream(lab, WITNESSED, **TRAFFIC)  # UDP, since a held TCP sender resends what was never lost
    question = f"--suspect {INSIDE[4]} --target {OUTSIDE[4]}:{RELAYED} --reason 'ticket 4711' --case /root/case.json"
    finding = json.loads(router.run(f"ipdmark investigate {question} {DAEMONS} --json").stdout)
    assert [(each["address"], each["verdict"]) for each in finding["suspects"]] == [(INSIDE[4], "proven")]
    assert witness.finish().intact
    assert stream.finish().sent == len(stream.received)
    line = next(line for line in router.journal(EMBEDDER).splitlines() if '"event_type": "selector"' in line)
    asked = json.loads(line)["selector"]
    assert (asked["user"], asked["origin"], asked["reason"]) == ("analyst", "127.0.0.1", "ticket 4711")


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
