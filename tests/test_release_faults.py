"""Tables that once could not be handed on. tests/faults/release says what is right for each."""

from pathlib import Path

import openpyxl
import pandas as pd

import simstudy
from tests.publication.test_confidential_cells import releasable_text, roundings_in
from tests.test_faults import each, run_case


@each(["release/continuous-breakdown-publishes-units"])
def test_a_continuous_breakdown_gets_a_warning(case):
    said = run_case(case)[1]
    assert "status 0" in said
    assert "'x', which looks continuous" in said
    assert "cut(x" in said


@each(["release/one-firm-cell-published"])
def test_a_cell_of_one_firm_gets_a_warning_and_can_be_hidden(case):
    status, said = run_case(case)
    folder = Path("results/t")
    assert status == 0
    for text in (said, (folder / "report.html").read_text()):
        assert "1 cell has fewer than three contributors (A/large)" in text
        assert "no alarm" not in text
    secrets = [812_345, 950_000, 957_000]
    assert roundings_in(releasable_text(folder), secrets)
    settings = {"report.confidential": {"contributors": 3, "p": 15}, "report.workbook": True}
    simstudy.estimate("t.yaml", folder, jobs=1, settings=settings)
    marks = pd.read_csv(folder / "estimates.csv").set_index("domain")["confidential"].dropna().to_dict()
    assert marks == {"A": "dominated", "B": "dominated", "A/large": "too_few", "B/large": "dominated"}
    assert roundings_in(releasable_text(folder), secrets) == []


@each(["release/workbook-layout"])
def test_the_laid_out_workbook_has_aligned_headings_and_one_number_of_decimals(case):
    assert run_case(case)[0] == 0
    book = openpyxl.load_workbook("results/t/table.xlsx")
    assert book.sheetnames == ["Total of y"]
    assert [cell.alignment.horizontal for cell in book.active[2][:4]] == ["left", "right", "right", "right"]
    assert {cell.number_format for row in book.active["B3:D6"] for cell in row} == {"#,##0.0_*"}
    assert book.active["B3"].value == 812.3
