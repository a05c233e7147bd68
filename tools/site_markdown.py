"""A Markdown extension for the manual's site. It typesets formulas, and adds the docstrings of the public names.

Both are done while the site is built, so that the pages stay plain Markdown that reads well on GitHub.
"""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor
from markdown.preprocessors import Preprocessor

import simstudy

_MARKER = "<!-- The site shows the docstring of each public name here. -->"
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class PublicNames(Preprocessor):
    """Replace the marker in docs/python.md with a mkdocstrings directive for each public name."""

    def run(self, lines):
        directives = "".join(f"\n::: simstudy.{name}\n" for name in simstudy.__all__)
        return "\n".join(lines).replace(_MARKER, directives).split("\n")


class Formulas(Postprocessor):
    """Convert LaTeX formulas to MathML, which browsers typeset without a script from another site."""

    def run(self, text):
        return _FORMULA.sub(_as_mathml, text)


def _as_mathml(match):
    tag, latex = match.groups()
    formula = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    return f'<{tag} class="arithmatex">{formula}</{tag}>'


class SiteExtension(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(PublicNames(md), "public_names", 100)  # before HTML comments are set aside
        md.postprocessors.register(Formulas(md), "formulas", 0)


def makeExtension(**options):
    return SiteExtension(**options)
