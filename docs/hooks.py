"""Fills the reference in from the code, and renders formulas as MathML, which needs no script."""

import argparse
import html
import re

import griffe
from latex2mathml.converter import convert

_FORMULA = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')
_EXAMPLE = re.compile(r"(?m)^>>> .*(?:\n.+)*")


class FencedExamples(griffe.Extension):
    """Markdown would take a doctest's prompt for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def _row(action):
    value = action.metavar or ("|".join(action.choices) if action.choices else action.dest.upper())
    flag = " ".join([*action.option_strings, *[value] * (action.nargs != 0)])
    cells = f"<code>{html.escape(flag)}</code>", html.escape(action.help or "")
    return "| {} | {} |".format(*(cell.replace("|", "&#124;") for cell in cells))


def _commands():
    from lightning_fp.cli.parser import STAGE_VERBS, build_parser

    (verbs,) = (
        one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction)
    )
    for verb in (one for one in verbs._choices_actions if one.dest not in STAGE_VERBS):
        yield f"## {verb.dest}\n\n{verb.help[0].upper()}{verb.help[1:]}.\n"
        if actions := [one for one in verbs.choices[verb.dest]._actions if one.dest != "help"]:
            yield "\n".join(["| Argument | Meaning |\n|---|---|", *map(_row, actions), ""])


def _api():
    import lightning_fp as lfp

    for module in (lfp, lfp.orbits, lfp.figures):
        yield f"## {module.__name__}\n"
        for name in sorted(set(module.__all__) - {"orbits", "figures"}, key=str.lower):
            yield f"::: {module.__name__}.{name}\n"


def on_page_markdown(markdown, **_):
    for mark, lines in (("<!-- commands -->", _commands), ("<!-- api -->", _api)):
        if mark in markdown:
            markdown = markdown.replace(mark, "\n".join(lines()))
    return markdown


def on_page_content(content, **_):
    def rendered(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(rendered, content)
