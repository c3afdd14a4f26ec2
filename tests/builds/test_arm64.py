"""Cross-compiles for arm64, and runs the format's vectors and the C's own tests in Debian's Python under qemu."""

import subprocess
import sys

from tests.builds.building import build, run_tests

PYTHON = "python3.11-minimal", "libpython3.11-minimal", "libpython3.11-stdlib", "libpython3.11-dev"
RUNTIME = "libc6", "libgcc-s1", "libstdc++6"
FOR_STDLIB = "libbz2-1.0", "libexpat1", "libffi8", "liblzma5", "libsqlite3-0", "libssl3", "libuuid1", "zlib1g"
LIBRARIES = "numpy", "click", "communityid", "prometheus-client", "pydantic", "pyroute2", "rich", "pytest", "hypothesis"
TESTS = [
    f"tests/unit/test_{name}.py"
    for name in ("format", "challenge_format", "rules", "ladder", "engines", "matcher", "copies", "outline")
]
OF_THIS_HOST = "stored_key or stored_config or keygen"  # these run the installed commands
DECODE = """
import json, platform, ipdmark
vectors = json.load(open("tests/v1/vectors.json"))
(times,) = ipdmark.read_flows("tests/v1/marked.pcap.gz").values()
(found,) = ipdmark.decode(times, ipdmark.Key(bytes.fromhex(vectors["key"])), vectors["step_ns"])
assert (platform.machine(), found.tag) == ("aarch64", int(vectors["tag"], 16))
"""


def debian_for_arm64(folder):
    """Unpacked, by an apt with lists of its own, so that this system gains no architecture."""
    (folder / "lists/partial").mkdir(parents=True)
    (folder / "status").touch()
    settings = {"APT::Architecture": "arm64", "APT::Architectures": "arm64", "APT::Sandbox::User": "root"}
    settings |= {"Dir::State::Lists": folder / "lists", "Dir::State::Status": folder / "status", "Dir::Cache": folder}
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    for words in (["update"], ["download", *PYTHON, *RUNTIME, *FOR_STDLIB]):
        subprocess.run([*apt, *words], cwd=folder, check=True)
    for package in folder.glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, folder / "root"], check=True)
    return folder / "root"


def test_the_vectors_hold_on_arm64(tmp_path):
    root, libraries = debian_for_arm64(tmp_path / "debian"), tmp_path / "libraries"
    platforms = [f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_28")]
    install = [sys.executable, "-m", "pip", "install", "-q", "--only-binary=:all:", *platforms, "--target", libraries]
    subprocess.run([*install, *LIBRARIES], check=True)

    compiler = "aarch64-linux-gnu-gcc"
    flags = f"-Werror -idirafter {root}/usr/include"
    source, built = build(tmp_path, CC=compiler, LDSHARED=f"{compiler} -shared", CFLAGS=flags)
    python = "qemu-aarch64", "-L", root, root / "usr/bin/python3.11", "-S"
    variables = {"PYTHONPATH": f"{built}:{libraries}", "PYTHONHOME": str(root / "usr")}
    subprocess.run([*python, "-c", DECODE], cwd=source, env=variables | {"PATH": "/usr/bin"}, check=True)
    run_tests(source, built, ["-k", f"not ({OF_THIS_HOST})", *TESTS], python, **variables)
