"""The life of an install under real systemd, on a new Debian system that is the lab's router.

It is one test, since the container is slow to make and each stage builds on the one before.
The stages here install, upgrade and remove. Those in between are in operating.py, analyst.py and shipping.py.
"""

import re
import shutil

import pytest

from ipdmark import __version__
from lab.network import OUTSIDE
from tests.namespace import analyst, operating, shipping
from tests.namespace.router import BOTH, DETECTOR, EVENT_LOG, UNITS, Router

pytestmark = pytest.mark.skipif(
    not (shutil.which("mmdebstrap") and shutil.which("systemd-nspawn")),
    reason="mmdebstrap and systemd-container are not installed",
)


def installs_the_package(router):
    router.apt("install ./ipdmark_*.deb")
    assert router.run("command -v cc gcc pip pip3", check=False).stdout == ""
    assert "installed as a package" in router.install(check=False).stderr
    assert "runs an embedder" not in router.run("runuser -u nobody ipdmark doctor", check=False).stdout
    assert "there is no key" in router.run("ipdmark doctor", check=False).stdout
    assert router.run("ls /etc/ipdmark").stdout == "ipdmark.toml\n"
    router.apt("install iptables logrotate openssh-server procps")
    router.run("logrotate --debug /etc/logrotate.d/ipdmark")


def purges_the_package(router):
    stream, key = router.stream(), (router.root / "etc/ipdmark/key").read_bytes()
    stream.go_on(10)
    assert router.rules()
    router.apt("purge ipdmark")
    stream.go_on(10)
    assert stream.finish().intact and "ipdmark" not in router.run("nft list ruleset").stdout
    assert router.run("find /usr /etc/systemd /etc/logrotate.d /var/lib/private -name '*ipdmark*'").stdout == ""
    assert (router.root / "etc/ipdmark/key").read_bytes() == key and router.run(f"cat /{EVENT_LOG}").stdout


def installs_by_script(router):
    assert router.install("--frobnicate", check=False).returncode == 2
    before = router.contents("root/ipdmark")
    router.install()
    assert router.contents("root/ipdmark") == before


def marks_nothing(router):
    assert "[mark]" not in router.run("sed s/#.*// /etc/ipdmark/ipdmark.toml").stdout
    assert router.run("getent group ipdmark").stdout
    assert router.pids() == ["0", "0"]
    assert router.show("nftables", "UnitFileState") == "disabled", "it would flush the operator's rules at each boot"

    router.run(f"systemctl enable --now {BOTH}")
    stream = router.stream()
    stream.go_on(20)
    assert stream.finish().intact
    assert router.status()["embedder"]["flow_count"] == 0


def upgrades(router):
    def versions():
        of_the_command = router.run("ipdmark --version").stdout.split()[-1]
        return {of_the_command, *(report["version"] for report in router.status().values())}

    def state():
        units = router.contents("usr/local/lib/systemd/system")
        return router.contents("etc/ipdmark"), units, sorted((router.root / "opt/ipdmark").iterdir())

    router.configure()
    router.run(f"systemctl restart {BOTH}")
    before, pids, stream = state(), router.pids(), router.stream()
    router.edit_checkout("ipdmark/__init__.py", f'"{__version__}"', '"99.0"')

    router.edit_checkout("pyproject.toml", "[project]", "[project")
    assert "the build failed" in router.install(check=False).stderr
    assert (state(), router.pids()) == (before, pids)
    router.edit_checkout("pyproject.toml", "[project\n", "[project]\n")

    router.edit_checkout(f"systemd/{DETECTOR}.service", "CAP_NET_RAW", "CAP_WAKE_ALARM")
    assert "the new release did not start" in router.install(check=False).stderr
    assert state() == before
    assert len(router.status()) == 2
    assert versions() == {__version__}
    router.edit_checkout(f"systemd/{DETECTOR}.service", "CAP_WAKE_ALARM", "CAP_NET_RAW")

    router.install()
    assert versions() == {"99.0"}
    assert router.contents("etc/ipdmark") == before[0]
    assert len(list((router.root / "opt/ipdmark").glob("release-*"))) == 1
    assert stream.finish().intact
    stream = router.stream()
    router.detection(stream)
    stream.finish()


def stops_and_uninstalls(router):
    stream = router.stream()
    stream.go_on(10)
    router.run(f"systemctl stop {BOTH}")
    assert [router.show(unit, "Result") for unit in UNITS] == ["success", "success"]
    assert not router.rules()

    router.run(f"systemctl start {BOTH}")
    router.run("tar -cPf /root/installed.tar /opt/ipdmark /usr/local/bin /usr/local/lib/systemd")  # saves a build below
    kept = router.contents("etc/ipdmark")
    for _ in range(2):
        router.install("--uninstall")
    stream.go_on(10)
    assert stream.finish().intact
    assert not router.rules()
    assert router.run("find /opt /usr/local /etc/systemd /run -name '*ipdmark*'").stdout == ""
    assert router.run("systemctl list-units --all --no-legend 'ipdmark*'").stdout == ""
    assert router.contents("etc/ipdmark") == kept


def moves_from_script_to_package(router):
    """And on to the same package again, as an upgrade."""

    def settings():
        return [router.contents("etc/ipdmark"), router.contents("etc/logrotate.d")]

    router.run(f"tar -xPf /root/installed.tar; systemctl daemon-reload; systemctl enable --now {BOTH}")
    router.run("ipdmark example logrotate.conf | sed s/30/90/ > /etc/logrotate.d/ipdmark")
    kept, log = settings(), router.root / EVENT_LOG
    for option in ("", "--reinstall"):
        pids, events, stream = router.pids(), log.read_text(), router.stream()
        stream.go_on(10)
        router.apt(f"install {option} ./ipdmark_*.deb")
        assert not set(pids) & set(router.pids()) and stream.finish().intact
        assert [report["version"] for report in router.status().values()] == [__version__] * 2
        assert settings() == kept
        assert log.read_text().startswith(events)
    assert router.run("find /opt /usr/local -name '*ipdmark*'; find /etc/systemd -xtype l").stdout == ""
    assert [router.show(unit, "UnitFileState") for unit in UNITS] == ["enabled"] * 2
    stream = router.stream()
    router.detection(stream)
    router.apt("remove ipdmark")
    assert stream.finish().intact and "ipdmark" not in router.run("nft list ruleset").stdout
    assert router.contents("etc/ipdmark") == kept[0]


def test_the_life_of_an_install(lab, packages):
    router = Router(lab, packages)
    try:
        installs_the_package(router)
        marks_nothing(router)
        operating.units_are_sound(router)
        analyst.is_let_in(router)
        analyst.finds_a_host(router)
        operating.makes_a_key(router)
        analyst.can_do_nothing_else(router)
        analyst.is_not_needed(router)
        operating.runs_in_real_time(router)
        operating.marks_and_detects(router)
        operating.reloads(router)
        operating.reads_a_shipped_log(router)
        operating.investigates(router)
        operating.rotates_keys(router)
        operating.answers_a_complaint(router)
        operating.refuses_bad_keys(router)
        operating.leaves_the_operators_rules(router)
        with operating.outlasting_a_hung_detector(router):
            operating.survives_kills_and_hangs(router)
            shipping.sets_up_the_store(router, OUTSIDE[4])
        shipping.starts_shipping(router, router, OUTSIDE[4])
        shipping.outlasts_every_refusal(router)
        shipping.loses_nothing_to_rotations(router, router)
        purges_the_package(router)
        installs_by_script(router)
        marks_nothing(router)
        upgrades(router)
        stops_and_uninstalls(router)
        moves_from_script_to_package(router)
        assert not re.search("Traceback|ipdmark-key-v1", router.journal("'ipdmark-*'"))
    finally:
        print(router.run("journalctl --unit 'ipdmark-*' --output cat", check=False).stdout)
