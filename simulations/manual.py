"""Tables in the manual, which stand between `<!-- name -->` and `<!-- /name -->`."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def markdown(frame):
    def is_number(column):
        return all(re.match(r"[-–\d][-–\d./ †‡]*$|refused$|$", str(value)) for value in column)

    rule = ["--:" if is_number(frame[name]) else "---" for name in frame]
    rows = [frame.columns, rule, *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def publish(name, text):
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    (page,) = (page for page in DOCS.glob("*.md") if opening in page.read_text())
    before, rest = page.read_text().split(opening)
    page.write_text(f"{before}{opening}\n\n{text}\n\n{closing}{rest.split(closing)[1]}")
