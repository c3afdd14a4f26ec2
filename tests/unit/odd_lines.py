"""Lines that a store must take with the rest of their batch."""

import json

from tests.unit.logs import at, start

NO_ADDRESSES = "999.1.1.1", "1.2.3", "1.2.3.4.5", "01.2.3.4", ":::", "abc", ".", "", "::1.2", "1::2::3", "12345::"
NO_ADDRESSES += "1:2:3:4:5:6:7:8:9", "1:2:3:4::5:6:7:8:9", "1:2:3:4:5:6:7", "1" * 300
ODD_LINES = [start(0, **{field: text}) for field in ("src_ip", "dest_ip") for text in NO_ADDRESSES]
ODD_LINES += [start(0, timestamp=text) for text in ("", "9999-99-99T99:99:99", "1969-01-01T00:00:00+0000")]
ODD_LINES += [start(0, tag="0xzz"), "info: not an event\n", '{"src_ip": "192.0.\n', '"\\ud800"\n']
ODD_LINES += [json.dumps({"timestamp": at(0), "event_type": kind, kind: {}}) + "\n" for kind in ("heartbeat", "gap")]
