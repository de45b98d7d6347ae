"""Tables in the manual, which stand between `<!-- name -->` and `<!-- /name -->`."""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"


def markdown(frame):
    def is_number(column):
        return all(re.match(r"[-–\d][-–\d./ †‡]*$|refused$|$", str(value)) for value in column)

    rule = ["--:" if is_number(frame[name]) else "---" for name in frame]
    rows = [frame.columns, rule, *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def _page_with(opening):
    pages = [*DOCS.glob("*.md"), DOCS.parent / "README.md"]
    (page,) = (page for page in pages if opening in page.read_text("utf-8"))
    return page


def published(name):
    opening = f"<!-- {name} -->"
    text = _page_with(opening).read_text("utf-8")
    return text.split(opening)[1].split(f"<!-- /{name} -->")[0].strip()


def published_table(name):
    lines = published(name).splitlines()
    head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return pd.DataFrame(rows, columns=head)


def publish(name, text):
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    page = _page_with(opening)
    before, rest = page.read_text("utf-8").split(opening)
    page.write_text(f"{before}{opening}\n\n{text}\n\n{closing}{rest.split(closing)[1]}", "utf-8")
