"""The .deb on a new Debian 13: the one that is built here, and one that is built there."""

from lab.container import DEBIAN_13
from lab.network import MONITOR
from tests.namespace import analyst, operating, shipping
from tests.namespace.conftest import lab, packages  # noqa: F401
from tests.namespace.router import BOTH, Router
from tests.namespace.test_systemd import installs_the_package, marks_nothing, purges_the_package


def test_the_package_serves_debian_13(lab, packages):  # noqa: F811
    router = Router(lab, packages, DEBIAN_13)
    try:
        installs_the_package(router)
        marks_nothing(router)
        operating.units_are_sound(router)
        analyst.is_let_in(router)
        analyst.finds_a_host(router)
        operating.makes_a_key(router)
        operating.marks_and_detects(router)
        operating.investigates(router)

        store = Router(lab, packages, host=lab.monitor)  # Debian 13 has no ClickHouse
        store.apt("install ./ipdmark_*.deb")
        shipping.sets_up_the_store(store, MONITOR[4])
        shipping.starts_shipping(router, store, MONITOR[4])
        shipping.outlasts_every_refusal(router)
        shipping.loses_nothing_to_rotations(router, store)
        purges_the_package(router)

        router.edit_checkout("setup.py", '"-O0", "-g0"', '"-O3"')
        router.run("/root/ipdmark/scripts/package --out /srv", online=True)
        router.apt("install lintian ./ipdmark_*.deb")
        router.run("lintian --fail-on error,warning /srv/ipdmark_*.deb")
        router.configure()
        router.run(f"systemctl restart {BOTH}")
        router.detection(stream := router.stream())
        assert stream.finish().intact
    finally:
        print(router.run("journalctl --unit 'ipdmark-*' --unit syslog-ng --output cat", check=False).stdout)
