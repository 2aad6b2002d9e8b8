"""A run's folder against a second run, a kill and a full disk."""

import errno
import json
import os
import subprocess
import sys

import pytest

import wpaircomp
from wpaircomp.record.folder import RunFolder

MODEL = {"backend": "model", "sensors": 2, "antennas": 2}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def python(code, folder):
    script = (
        f"import os, resource, wpaircomp; model = {MODEL} | dict(out={str(folder)!r}, overwrite=True)\n{code}"
    )
    return subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True, timeout=120)


def test_a_run_or_a_link_that_is_going_keeps_its_folder(tmp_path):
    def intrude(*_):
        for start in (wpaircomp.run, wpaircomp.Link):
            with pytest.raises(wpaircomp.InputError, match=r"or open Link is writing here.*`out`"):
                start(out=tmp_path, overwrite=True, seed=5, **MODEL)

    first = wpaircomp.run(out=tmp_path, rounds=2, on_round=intrude, **MODEL)
    assert json.loads((tmp_path / "summary.json").read_text()) == first.summary
    with wpaircomp.Link(out=tmp_path, overwrite=True, **MODEL) as link:
        intrude()
        link.compute([1, 2])
        intrude()
    assert not [name for name in contents(tmp_path) if name.startswith(".")]


@pytest.mark.slow
def test_a_killed_link_does_not_block_its_folder_though_a_fork_of_it_lives(tmp_path):
    code = (
        "link = wpaircomp.Link(**model)\n"
        "if not (fork := os.fork()): os.closerange(1, 3); import time; time.sleep(60)\n"
        "print(fork, flush=True); os.kill(os.getpid(), 9)"
    )
    killed = python(code, tmp_path)
    try:
        assert killed.returncode == -9
        assert wpaircomp.run(out=tmp_path, overwrite=True, rounds=1, **MODEL).summary["status"] == "done"
    finally:
        os.kill(int(killed.stdout), 9)


@pytest.mark.slow
def test_an_old_run_stays_whole_until_the_new_one_has_stored_a_round(tmp_path):
    wpaircomp.run(out=tmp_path, rounds=1, **MODEL)
    before = contents(tmp_path)
    code = (
        "for limit in (512, 20_000):\n"  # too small for run.json, and then for the first round
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))\n"
        "    try: wpaircomp.run(seed=1, **model)\n"
        "    except wpaircomp.RunError as error: print(error)\n"
    )
    assert python(code, tmp_path).stdout == f"cannot write to {tmp_path}: File too large\n" * 2
    assert contents(tmp_path) == before


@pytest.mark.parametrize("stored", [0, 2])
def test_a_round_that_the_disk_refused_is_not_counted(tmp_path, monkeypatch, stored):
    append, appended = RunFolder._append, []

    def fill_up(self, parts):
        appended.append(parts)
        if len(appended) > 1 + stored:  # the first are the headers
            raise OSError(errno.ENOSPC, "No space left on device")
        append(self, parts)

    monkeypatch.setattr(RunFolder, "_append", fill_up)
    with pytest.raises(wpaircomp.RunError, match="No space left"):
        wpaircomp.run(out=tmp_path, rounds=5, **MODEL)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["rounds"]) == ("failed", stored)
    assert len((tmp_path / "rounds.jsonl").read_text().splitlines()) == stored
