"""Turn LaTeX into MathML as the site is built. Browsers draw that with no script and no network."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.equations")

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
CODE = re.compile(r"<(pre|code)\b.*?</\1>", re.S)


def to_mathml(latex: str, display: str) -> str:
    # Chromium misplaces a bracket of fixed size that has an exponent, and pads a bar like a relation.
    latex = re.sub(r"\\[bB]igg?l?(?=[(\[])", r"\\left", latex)
    latex = re.sub(r"\\[bB]igg?r?(?=[)\]])", r"\\right", latex)
    return re.sub(
        r"<mo(?=[^>]*>&#x0(007C|2016);)", '<mo lspace="0" rspace="0"', convert(latex, display=display)
    )


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def render(match: re.Match) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = to_mathml(latex, "block" if tag == "div" else "inline")
        if unknown := re.search(r"\\\w+", mathml):
            log.warning("%s: cannot render %s in %r", page.file.src_uri, unknown[0], latex)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    content = EQUATION.sub(render, content)
    if stray := re.search(r".{0,40}\$.{0,40}", CODE.sub("", content)):
        log.warning("%s: not read as an equation: %r", page.file.src_uri, stray[0])
    return content
