import dataclasses
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import lightning_fp as lfp
from lightning_fp.reporting.outcome import Outcome
from lightning_fp.reporting.report import render

HOSTILE = "<script>alert(1)</script> & $\\undefined{$"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_users_text_stays_text(cubic):
    metadata = dataclasses.replace(
        cubic.metadata, names=[HOSTILE], units=[HOSTILE], time_unit=HOSTILE, model=[HOSTILE]
    )
    page = Page(render(Outcome(lfp.Solution(cubic.density, metadata, cubic.findings)), HOSTILE))
    assert HOSTILE in page.text
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(sources) == 8 and all(source.startswith("data:image/png") for source in sources)


def test_a_failed_audit_is_the_first_thing_said(orbit):
    audit = orbit.findings.audit
    audit = dataclasses.replace(audit, held=[False, *audit.held[1:]])
    failed = lfp.Solution(
        orbit.density, orbit.metadata, dataclasses.replace(orbit.findings, audit=audit)
    )
    text = Page(render(Outcome(failed), "run")).text
    assert text.index("did not pass the audit") < text.index("Accuracy")
    assert "The bounds held" not in text


def test_figures_show_the_runs_own_numbers_with_names_and_units(orbit):
    axes = lfp.figures.total_variation(orbit).axes[0]
    assert [line.get_label() for line in axes.lines] == ["lightning-fp", "GA", "UT"]
    np.testing.assert_allclose(
        axes.lines[0].get_ydata(), 100 * np.array(orbit.findings.measures.tv)
    )
    corner = lfp.figures.corner(orbit, 1234.5, [0, 3])
    assert isinstance(corner, Figure)
    assert corner.axes[2].get_xlabel() == "r′ [2000 km]"
    x, y = corner.axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, orbit.marginal([0], 1234.5).pdf(x))
    with pytest.raises(lfp.InputError, match="one dimension"):
        lfp.figures.cell_bounds(orbit, lfp.Box([0], [1], [0]))


def test_a_bound_that_holds_is_drawn_above_the_error_whatever_the_peak_of_the_model(cubic):
    bound, measures = cubic.findings.error_bound, cubic.findings.measures
    too_high = dataclasses.replace(bound, peaks=[50 * peak for peak in bound.peaks])
    findings = dataclasses.replace(cubic.findings, error_bound=too_high)
    axes = lfp.figures.worst_error(lfp.Solution(cubic.density, cubic.metadata, findings)).axes[0]
    band = axes.collections[0].get_paths()[0]
    inner = zip(measures.times[1:-1], measures.wne[1:-1], strict=True)
    assert all(band.contains_point((time, 100 * wne)) for time, wne in inner)
