"""A hook for MkDocs: formulas become MathML at build time, so pages need no script or network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Browsers space these as they do a plus sign, and TeX does not.
_BAR_OR_SLASH = re.compile(r"<mo(?=[^>]*>&#x000(?:7C|2F);)")


def on_page_content(content, **_):
    def mathml(found):
        display = "block" if found[1] == "div" else "inline"
        formula = convert(html.unescape(found[2]).strip(), display=display)
        return _BAR_OR_SLASH.sub(r'<mo lspace="0" rspace="0"', formula)

    return _FORMULA.sub(mathml, content)
