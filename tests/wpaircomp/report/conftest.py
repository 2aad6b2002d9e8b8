import json
import shutil
from html.parser import HTMLParser

import pytest

import wpaircomp

SENSORS = ("<script>", "=1+1", "$x^$", "東四")
QUANTITIES = ("<b>&amp;", "$y_$")


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """Five rounds with awkward names, of which the third fails. Sensor k reads k + 10 t, and its negative."""
    home = tmp_path_factory.mktemp("finished")
    lines = [",".join(["time", "sensor", *QUANTITIES])]
    for time in range(5):
        lines += [f"{time},{name},{k + 10 * time},{-k - 10 * time}" for k, name in enumerate(SENSORS)]
    (home / "readings.csv").write_text("\n".join(lines), encoding="utf-8")
    scenario = {"faults": [{"round": 3, "kind": "interference", "power_dbm": -20}], "link": {"repeats": 0}}
    wpaircomp.run(scenario, data=home / "readings.csv", out=home / "run")
    return home / "run"


class Folder:
    """A copy of a run, to be altered."""

    def __init__(self, source, path):
        self.path = shutil.copytree(source, path)

    def read(self, name):
        return json.loads((self.path / name).read_text(encoding="utf-8"))

    def change(self, name, **changes):
        (self.path / name).write_text(json.dumps(self.read(name) | changes))

    def rounds(self):
        return [json.loads(line) for line in (self.path / "rounds.jsonl").read_text().splitlines()]

    def set_rounds(self, entries):
        lines = (json.dumps(entry | {"round": number}) + "\n" for number, entry in enumerate(entries, 1))
        (self.path / "rounds.jsonl").write_text("".join(lines))

    def set_table(self, name, rows):
        lines = (",".join(map(str, [time, *row])) + "\n" for time, row in enumerate(rows))
        (self.path / name).write_text("header\n" + "".join(lines))


@pytest.fixture
def copy(finished, tmp_path):
    return lambda name="run": Folder(finished, tmp_path / name)


@pytest.fixture
def folder(copy):
    return copy()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if data.strip():
            self.texts.append(" ".join(data.replace("\N{MINUS SIGN}", "-").split()))

    def after(self, text):
        return self.texts[self.texts.index(text) + 1]

    def values(self, tag, attribute):
        return [
            attributes[attribute] for name, attributes in self.tags if name == tag and attribute in attributes
        ]


@pytest.fixture
def parse():
    return Page
