"""What the commands say of a config with no [mark], or with nothing to look for."""

import subprocess

import pytest

from ipdmark import Key
from lab.daemons import BIN

KEYLESS = '[detector]\ninterface = "lo"\n'
KEY_ONLY = KEYLESS + '[mark]\nkey_file = "key"\n'
SELECTING = '[[embedder.select]]\nname = "one"\nsource = "192.0.2.1"\nchallenge = "400ms"\n'


@pytest.mark.parametrize(
    ("config", "command", "status", "said"),
    [
        ("", "embedder --check", 0, "# Note: there is no key"),
        (SELECTING, "embedder --check", 2, "selector 'one' needs a key: make one with `ipdmark keygen`"),
        (KEYLESS, "detector --check", 0, "# Note: there is no key"),
        (KEYLESS, "detector --check --expect 7", 0, "# Note: nothing to look for"),
        (KEYLESS, "detector --check --challenge 400ms", 2, "reading challenges needs a key"),
        (KEYLESS, "detector --read in.pcap", 2, "nothing to look for"),
        (KEY_ONLY, "detector --check", 0, "# Note: nothing to look for"),
        (KEY_ONLY, "detector --check --challenge 400ms", 0, "# Note: a challenge is read only if its tag is known"),
    ],
)
def test_only_what_needs_a_key_or_a_search_is_refused(tmp_path, config, command, status, said):
    Key.generate().save(tmp_path / "key")
    (tmp_path / "ipdmark.toml").write_text(config)
    daemon, *options = command.split()
    words = [BIN / f"ipdmark-{daemon}", "--config", "ipdmark.toml", *options]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, said in done.stdout + done.stderr) == (status, True), done
    assert ("[mark]\n" in done.stdout) == (config == KEY_ONLY)
