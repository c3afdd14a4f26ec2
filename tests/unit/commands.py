"""Runs the installed commands."""

import json
import subprocess

from lab.daemons import BIN


def run(command, *arguments, status=0, **options):
    done = subprocess.run([BIN / command, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def events_of(done, kind):
    return [event for event in map(json.loads, done.stdout.splitlines()) if event["event_type"] == kind]
