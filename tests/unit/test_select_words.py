"""`ipdmark select` reads a plain command line without click, and must make the same of it."""

import subprocess
import sys
from unittest.mock import patch

from click.testing import CliRunner
from hypothesis import example, given
from hypothesis import strategies as st

from ipdmark._cli import ipdmark, select_client

KEYS = ["for", "for", "name", "reason", "socket", "json", "help", *select_client.LISTS, *select_client.SINGLES]
options = st.sampled_from([*map(select_client.option_of, KEYS), "-h", "--", "--sour", "--source_port"])
values = st.sampled_from(["10min", "1h", "10", "", "-", "--help", "a=b", "192.0.2.2,192.0.2.3", "\u20ac"])
pairs = st.tuples(options, values)
parts = st.lists(pairs | pairs.map(lambda pair: ["=".join(pair)]) | st.tuples(options | values), max_size=3)
heads = st.sampled_from([["add"], ["add", "--for", "1h"], ["remove"], ["remove", "one"], ["list"], ["list", "--json"]])


@given(heads, parts)
@example(["add", "--for", "1h"], [["--source", "a"], ["--source=b"], ["--tag", "1"], ["--tag", "2"], ["--for=2h"]])
@example(["remove", "one"], [["--reason", "--help"]])
@example(["list", "--json"], [["--socket", "a"]])
def test_a_plain_line_means_what_it_does_to_click(head, rest):
    words = [*head, *(word for part in rest for word in part)]
    if call := select_client.plain_call(words):
        with patch.object(select_client, call[0].__name__) as work:
            assert CliRunner().invoke(ipdmark, ["select", *words]).exit_code == 0
        work.assert_called_once_with(**call[1])


def test_a_plain_line_loads_no_click_and_fails_in_one_line(tmp_path):
    program = "import atexit, sys, ipdmark._cli as c; atexit.register(lambda: print('click' in sys.modules)); c.main()"
    words = "select", "add", "--source", "192.0.2.2", "--for", "1h", "--socket", tmp_path / "none"
    done = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "False\n")
    assert done.stderr.startswith("error: no answer from") and done.stderr.count("\n") == 1
