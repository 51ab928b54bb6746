import html
import re
from collections import defaultdict

import pytest

from sklearn_lsmc.reporting import _write


class Page:
    """A written report: its text, its verdicts and its headline numbers."""

    def __init__(self, path):
        self.source = path.read_text("utf-8")
        self.text = " ".join(html.unescape(re.sub(r"<[^>]+>", " ", self.source)).split())
        pattern = r'class="verdict ([\w-]+)">.*?<b>(.*?)\.</b>'
        found = re.findall(pattern, self.source, re.S)
        self.verdicts = {html.unescape(name): verdict for verdict, name in found}
        self.failed = [name for name, verdict in self.verdicts.items() if verdict == "failed"]

    def verdict(self, words):
        (verdict,) = (verdict for name, verdict in self.verdicts.items() if words in name)
        return verdict

    def number(self, name):
        return float(re.search(f'id="{name}">(.*?)<', self.source)[1].replace(",", ""))


@pytest.fixture
def read_page():
    return Page


@pytest.fixture
def page(tmp_path, monkeypatch):
    """Call a function that writes a report, and read the result. The slow pictures are skipped."""
    monkeypatch.setattr(_write, "draw_all", lambda *_: defaultdict(list))

    def write(function, *arguments, **options):
        function(tmp_path / "report.html", *arguments, **options)
        return Page(tmp_path / "report.html")

    return write
