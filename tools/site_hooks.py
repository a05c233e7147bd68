"""What the site adds to the manual's plain Markdown: typeset formulas, and the docstrings of the public names."""

import html
import re

from latex2mathml.converter import convert

import simstudy

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "python.md":
        markdown += "".join(f"\n::: simstudy.{name}\n" for name in simstudy.__all__)
    return markdown


def on_page_content(content, **_):
    """Browsers set MathML by themselves, so the site needs no script from elsewhere."""

    def typeset(match):
        tag, latex = match.groups()
        formula = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    return _FORMULA.sub(typeset, content)
