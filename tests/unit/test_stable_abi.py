"""The build under the habits of Pythons newer than 3.11. tests/builds/test_pythons.py uses the real ones."""

import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NEWER_HEADER = """
#undef PY_SSIZE_T_CLEAN
#include_next <Python.h>
#undef Py_RETURN_NONE
#define Py_RETURN_NONE return Py_None
"""
EXTENSION = """
#include "module.h"
static PyObject *nothing(PyObject *self, PyObject *arguments) { Py_RETURN_NONE; }
static PyObject *echo(PyObject *self, PyObject *arguments) {
    const char *bytes;
    Py_ssize_t size;
    return PyArg_ParseTuple(arguments, "y#", &bytes, &size) ? Py_BuildValue("y#", bytes, size) : NULL;
}
static PyMethodDef functions[] = {{"nothing", nothing, METH_NOARGS}, {"echo", echo, METH_VARARGS}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "probe", .m_methods = functions};
PyMODINIT_FUNC PyInit_probe(void) { return PyModule_Create(&definition); }
"""
USE = """
import probe
for _ in range(1_000_000):  # far more than None has references
    probe.nothing()
print(probe.echo(b"sized"))
"""
NAMES_UNDER_3_15 = """
import setuptools.command.build_ext, distutils.core
setuptools.command.build_ext.get_abi3_suffix = lambda: ".abi3-x86_64-linux-gnu.so"
command = distutils.core.run_setup("setup.py", stop_after="config").get_command_obj("build_ext")
command.ensure_finalized()
print(*command.get_outputs())
"""


def test_what_newer_headers_build_runs_here(tmp_path):
    (tmp_path / "Python.h").write_text(NEWER_HEADER)
    (tmp_path / "probe.c").write_text(EXTENSION)
    folders = tmp_path, sysconfig.get_path("include"), ROOT / "ipdmark/_c"
    command = "cc", "-shared", "-fPIC", *(f"-I{folder}" for folder in folders), "probe.c", "-o", "probe.so"
    subprocess.run(command, cwd=tmp_path, check=True)
    done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("b'sized'\n", "")


def test_only_module_h_includes_pythons_header():
    sources = [path for folder in ("ipdmark", "embedder", "detector") for path in (ROOT / folder).rglob("*.[ch]")]
    assert [path.name for path in sources if "<Python.h>" in path.read_text()] == ["module.h"]


def test_extensions_get_the_name_that_every_python_looks_for():
    pytest.importorskip("setuptools", reason="setuptools is not installed; it comes with the dev extra")
    names = subprocess.check_output([sys.executable, "-c", NAMES_UNDER_3_15], cwd=ROOT, text=True).split()
    assert {name.rpartition("/")[2].partition(".")[2] for name in names} == {"abi3.so"}
