"""Reading the reports and tables that `--out` saves."""

import base64
import csv
from html.parser import HTMLParser
from xml.etree import ElementTree


class Links(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.targets, self.ids, self.listed = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.targets += [attrs[key] for key in ("href", "src") if key in attrs]
        self.ids += [attrs["id"]] if "id" in attrs else []
        if attrs.get("name") == "edge-opf-files":
            self.listed = attrs["content"].split()


def report(folder):
    """The text of a folder's report, once every link, image and anchor in it is known to lead somewhere."""
    html = (folder / "report.html").read_text()
    links = Links(html)
    assert links.targets and len(set(links.ids)) == len(links.ids)
    for target in links.targets:
        if target.startswith("#"):
            assert target[1:] in links.ids
        elif target.startswith("data:image/svg+xml;base64,"):
            assert ElementTree.fromstring(base64.b64decode(target.partition(",")[2])).tag.endswith("}svg")
        else:
            assert target in links.listed, "the next run would leave it behind"
            assert (folder / target).stat().st_size
    assert all((folder / name).is_file() for name in links.listed)
    return html


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))
