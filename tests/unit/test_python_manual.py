"""docs/python.md runs as written, and covers the whole public API."""

import dataclasses
import doctest
import re
from pathlib import Path

import pytest

import ipdmark
from lab.daemons import BIN

MANUAL = (Path(__file__).parents[2] / "docs/python.md").read_text("utf-8")


def test_the_examples_print_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(BIN))
    examples = "\n".join(re.findall(r"```pycon\n(.*?)```", MANUAL, re.DOTALL))
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(examples, {}, "python.md", None, 0))
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", ipdmark.__all__)
def test_each_public_name_and_field_is_described(name):
    public = getattr(ipdmark, name)
    fields = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
    for word in name, *(field.name for field in fields if not field.name.startswith("_")):
        assert re.search(rf"`{word}[`(]", MANUAL), word
