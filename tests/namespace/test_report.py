"""The pages of `ipdmark trace` and `ipdmark verify` in Debian's Chromium, on a host with no network."""

import hashlib
import http.server
import re
import shutil
import tempfile
import threading
from contextlib import ExitStack
from html import unescape

import pytest

from ipdmark._investigate.case import file
from lab.host import Host
from tests.simulation.world import office
from tests.unit.commands import run, trace
from tests.unit.logs import challenge_start, detection, end, proof, request, start

HOSTILE = '</title></style><img src=/stolen onerror="document.write(6*7)"><script>document.write(6*7)</script>&amp;'

pytestmark = [
    pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed"),
    pytest.mark.usefixtures("in_tmp_path"),
]


def browse():
    """The document as Chromium has it once it has loaded, and every path that it asked for."""
    asked = []

    class Files(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    with ExitStack() as stack:
        host = Host(stack)
        with host.entered():
            server = stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 80), Files))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        options = "--headless", "--no-sandbox", "--no-proxy-server", "--dump-dom"
        folder = stack.enter_context(tempfile.TemporaryDirectory())  # short, since it gets a socket
        home = {"HOME": folder, "TMPDIR": folder, "PATH": "/usr/bin"}
        return host.run("chromium", *options, "http://127.0.0.1/report.html", env=home).stdout, asked


def test_the_page_holds_the_whole_finding_loads_nothing_and_keeps_text_as_text():
    named = {"host": HOSTILE, "selector": HOSTILE}
    marks = request(-1, host=HOSTILE, name=HOSTILE, reason=f"{HOSTILE}\u202e") + start(0, **named) + end(0, 60, **named)
    near = detection(20, sensor=HOSTILE, cautions=["unconfirmed", HOSTILE])
    far = detection(15, sensor="exit", src_port=7, clock_offset_seconds=0.1, false_alarm=1.01e-10)
    challenge = challenge_start(30, tag=7, src_ip="192.0.2.77", **named)
    challenge += proof(34, tag=7, src_port=8, opened_by="destination") + proof(33, "sighting", tag=7, src_port=9)
    trace(marks, near + far + "junk\n", challenge, options=["--html", "report.html"])
    document, asked = browse()

    assert [path for path in asked if path != "/favicon.ico"] == ["/report.html"]
    assert not re.search(r"<(script|img|link|iframe|a)\b|url\(|@import", document)
    sections = dict(re.findall(r"<h[12]>(.*?)</h[12]>(.*?)(?=<h2>|$)", document, re.DOTALL))
    text = {title: unescape(re.sub("<.*?>", "", body)) for title, body in sections.items()}
    finding = f"seen at exit on monitor, came from 192.0.2.10, behind {HOSTILE}, but read the cautions"
    assert finding in text["Flow trace"]
    assert f"asked for by analyst (as root): {HOSTILE}\\u202e" in text["Path"]
    assert text["Path"].index(f"1. {HOSTILE}") < text["Path"].index("2. exit")
    bars = re.findall(r'class="bar (\w+)" style="left:(\d+)', sections["Timeline"])
    assert bars == [("mark", "0"), ("seen", "19"), ("seen", "28"), ("bystander", "49"), ("seen", "51")]
    assert f"carries or waits on the packets of 192.0.2.77, behind {HOSTILE}." in text["Flow trace"]
    assert "UDP 198.51.100.7:53 > 203.0.113.1:8" in text["Detections"]  # which the first of these opened
    assert "read in the replies" in text["Detections"] and "clock error of at most 5ms" in text["Detections"]
    remedy = f"not ruled out.To prove it, run on {HOSTILE}:ipdmark select add --source 192.0.2.10 --challenge 400ms"
    assert text["Detections"].count(remedy) == 2
    assert [title for title in text if "203.0.113.1:9 " in text[title]] == ["Timeline", "Not accused"]
    assert "at most 1.1e-10" in text["How sure this is"] and "The logs themselves" in text["How sure this is"]
    assert "ended before carrier" in text["Cautions"] and "log1: skipped 1 line" in text["Cautions"]
    assert hashlib.sha256(marks.encode()).hexdigest() in text["Inputs"]


def test_a_cases_page_loads_nothing_and_keeps_text_as_text():
    world = office()
    world.routers[0].where = world.detectors[0].where = HOSTILE
    file.write(world.investigate(), "case.json")
    run("ipdmark", "verify", "case.json", "--html", "report.html")
    document, asked = browse()

    assert [path for path in asked if path != "/favicon.ico"] == ["/report.html"]
    assert not re.search(r"<(script|img|link|iframe|a)\b|url\(|@import", document)
    figure = re.search("<figure>.*</figure>", document)[0]
    assert figure.count('role="img"') == 4 and f"The router {HOSTILE} held" in unescape(figure)
