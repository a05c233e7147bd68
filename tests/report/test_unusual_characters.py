"""Labels that a font or LaTeX cannot set."""

from functools import partial

import matplotlib
import pandas as pd
import pytest
from matplotlib.text import Text

from simstudy.report.figures import canvas, performance
from simstudy.report.figures.fonts import users_fonts
from simstudy.report.output import latex
from tests.helpers import HT, config, run

UNASSIGNED = "\N{TANGUT COMPONENT-001}"


def strip_plot(label):
    return partial(performance.strip_plot, {"": pd.DataFrame([[1.0, 2.0]], [label])}, "RRMSE")


@pytest.mark.slow
def test_a_letter_that_nothing_can_set_is_reported(register, capsys):
    results = run(config(register, HT | {"name": UNASSIGNED}), report=True)
    printed = capsys.readouterr().err
    assert f"pdfLaTeX cannot set the letters {UNASSIGNED}" in printed
    for text in (printed, (results.folder / "report.html").read_text(encoding="utf-8")):
        assert f"no installed font has the letters {UNASSIGNED}" in text
    assert latex.unsupported_by_pdflatex("Järva Łódź € Śląsk Москва") == set("ąМосква")


def test_another_installed_font_supplies_what_the_first_lacks():
    circled = "\N{CIRCLED LATIN SMALL LETTER A}"  # matplotlib's own STIX has it, and DejaVu Sans does not
    assert canvas.render(strip_plot(circled), "", users_fonts(), may_add_fonts=False)[2] == {circled}
    assert canvas.render(strip_plot(circled), "", users_fonts())[2] == set()


def test_the_users_font_is_honoured():
    with matplotlib.rc_context({"font.family": "DejaVu Serif"}):
        figure = canvas.draw_styled(strip_plot("a"), "")
    assert {text.get_fontname() for text in figure.findobj(Text) if text.get_text()} == {"DejaVu Serif"}
