"""What a report may replace, and the folders that it refuses."""

import pytest
import typer
from typer.testing import CliRunner

from wpaircomp.commands.report import report
from wpaircomp.errors import InputError
from wpaircomp.report.writing import write_report

pytestmark = pytest.mark.slow


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_a_runs_own_report_is_replaced_and_the_users_files_stay(folder, only):
    only("spectrum")
    out = write_report([folder.path], None, False).parent
    (out / "energy.png").write_text("mine")
    assert names(out) == {"index.html", "spectrum.png", "spectrum.pdf", "energy.png"}
    folder.set_rounds([])
    write_report([folder.path], None, False)
    assert names(out) == {"index.html", "energy.png"}


@pytest.mark.parametrize("name", ["index.html", "spectrum.pdf"])
def test_a_file_that_is_not_a_reports_is_never_replaced(folder, only, tmp_path, name):
    only("spectrum")
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} is not from a report"):
        write_report([folder.path], tmp_path, True)
    assert (tmp_path / name).read_text() == "mine"
    assert names(tmp_path) == {"run", name}


def test_an_edited_page_cannot_have_other_files_deleted(folder, only):
    only()
    page = write_report([folder.path], None, False)
    (folder.path / "plot.png").write_text("mine")
    (page.parent / "notes.txt").write_text("mine")
    text = page.read_text(encoding="utf-8")
    assert 'content="index.html"' in text
    page.write_text(text.replace('content="index.html"', 'content="../plot.png notes.txt"'), encoding="utf-8")
    write_report([folder.path], None, False)
    assert (folder.path / "plot.png").exists()
    assert (page.parent / "notes.txt").exists()


def test_the_command_names_its_page_and_asks_before_replacing_one(folder, only, tmp_path):
    only()
    app = typer.Typer()
    app.command()(report)
    arguments = [str(folder.path / "results.csv"), "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(app, arguments).output == f"The report is {tmp_path / 'out' / 'index.html'}\n"
    assert "add --overwrite" in str(CliRunner().invoke(app, arguments).exception)
    assert CliRunner().invoke(app, [*arguments, "--overwrite"]).exit_code == 0


def test_comparing_a_whole_folder_twice_skips_the_first_comparison(copy, tmp_path):
    for name in "ab":
        copy(name).set_rounds([])
    pages = [write_report(sorted(tmp_path.iterdir()), None, False) for _ in range(2)]
    assert [page.parent.name for page in pages] == ["comparison", "comparison-2"]
    assert "Comparison of 2 runs" in pages[1].read_text(encoding="utf-8")


def test_unusable_arguments(folder, tmp_path):
    for folders, out, words in (
        ([], None, "1 to 12 runs"),
        ([folder.path] * 13, None, "1 to 12 runs"),
        ([tmp_path / "absent"], None, "not a run's folder"),
        ([folder.path], tmp_path / "page.html", "names the folder"),
        ([folder.path], folder.path / "results.csv", "a file is in the way"),
    ):
        with pytest.raises(InputError, match=words):
            write_report(folders, out, False)


def in_last_round(**changes):
    return lambda folder: folder.set_rounds([*folder.rounds()[:-1], folder.rounds()[-1] | changes])


DAMAGE = {
    "no results": (lambda folder: (folder.path / "results.csv").unlink(), "results.csv"),
    "short table": (lambda folder: folder.set_table("exact.csv", [[1, 2]]), "exact.csv"),
    "garbled line": (lambda folder: (folder.path / "rounds.jsonl").write_bytes(b"\xff{\n"), "line 1"),
    "text for a number": (in_last_round(wanted_power="much"), "line 5"),
    "list for a number": (in_last_round(wanted_power=[1, 2, 3, 4], diagnosis=None), "line 5"),
    "empty sensors": (in_last_round(sensors=[{}] * 4), "line 5 is damaged: it lacks"),
    "short spectrum": (in_last_round(spectra_w=[[1, 2], [3, 4]]), "line 5"),
    "stranger scheduled": (in_last_round(scheduled=[0, 1, 2, 9]), "design of round 5"),
    "no link": (lambda folder: folder.change("run.json", link={}), "lacks 'sample_rate_hz'"),
    "no origin": (lambda folder: folder.change("run.json", simulated=None), "damaged"),
    "odd budget": (lambda folder: folder.change("summary.json", error_budget_db=[1]), "damaged"),
    "later format": (lambda folder: folder.change("run.json", format_version=99), "upgrade"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_folder_is_refused_before_anything_is_written(folder, name):
    damage, words = DAMAGE[name]
    damage(folder)
    with pytest.raises(InputError, match=words):
        write_report([folder.path], None, False)
    assert "report" not in names(folder.path)
