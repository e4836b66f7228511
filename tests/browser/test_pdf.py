"""Print a few pages of the book as ``make pdf`` prints them all, and read the result."""

import re
import unicodedata

import pytest
from pypdf import PdfReader

from tools import build_pdf
from tools.built_book import ConversionError, pages, words

NAMES = "book/intro", "book/resampling/schemes", "book/appendix/references"
CHOSEN = [page for page in pages() if page.name in NAMES]


def letters(text):
    return re.sub(r"\s", "", unicodedata.normalize("NFKC", text))


def flattened(outline):
    for item in outline:
        yield from flattened(item) if isinstance(item, list) else [item]


def test_a_few_pages_print_as_a_book(browser, tmp_path):
    build_pdf.write_pdf(browser, CHOSEN, tmp_path / "book.pdf")
    pdf = PdfReader(tmp_path / "book.pdf")
    texts = [letters(page.extract_text()) for page in pdf.pages]
    whole = "".join(texts)
    articles = [page.article() for page in CHOSEN]
    for number, text in enumerate(texts[1:], 2):
        running_heads = "|".join(re.escape(letters(words(article.h1))) for article in articles)
        assert re.search(rf"^({running_heads})?{number}|{number}({running_heads})?$", text)

    marks = [(m.title, pdf.get_destination_page_number(m)) for m in flattened(pdf.outline)]
    for heading in (heading for article in articles for heading in article.select("h1, h2")):
        title = words(heading)
        page = next(page for mark, page in marks if mark == title)
        assert letters(title) in texts[page]
        assert re.search(rf"{re.escape(letters(title))}{page + 1}", texts[1]), title

    assert "\\(" not in whole
    assert "fd.show(" not in whole
    assert "defsystematic(rng,w,n):" in whole
    assert letters(articles[1].select(".solution .cell_input")[-1].get_text())[:20] in whole
    assert letters("Return these counts.") in whole  # The lab's task, and its solution.
    assert letters(articles[1].select("[data-lab] > details pre")[0].get_text())[-25:] in whole
    assert "Ctrl+Enter" not in whole
    for box in articles[1].select(".proof.dropdown, div.exercise"):
        prose = re.findall(r"[a-z]+(?: [a-z]+)+", re.sub(r"\\[(\[].*?\\[)\]]", ".", words(box)))
        assert any(letters(phrase) in whole for phrase in prose[-3:])  # A page may end inside one.
    assert "effectivesamplesize" in texts[2]  # A label that the simulation draws on its canvas.
    pictures = sum(len(article.select(".fk-figure")) for article in articles)
    drawn = [x for page in pdf.pages for x in page["/Resources"].get("/XObject", {}).values()]
    assert sum(x["/Subtype"] == "/Image" and x["/Width"] > 600 for x in drawn) == pictures

    links = [link.get_object() for page in pdf.pages for link in page.get("/Annots", [])]
    inside = {link["/Dest"] for link in links if "/Dest" in link}
    assert len(marks) < len(inside)  # Citations too, and not only the contents.
    assert inside <= set(pdf.named_destinations)
    assert all(link["/A"]["/URI"].startswith("http") for link in links if "/A" in link)


@pytest.mark.parametrize(
    ("html", "fault"),
    [
        (f'<p style="white-space:nowrap">{"long " * 100}</p>', "too wide"),
        ('<span class="math">x</span>', "not drawn"),
    ],
)
def test_a_page_that_would_print_badly_is_refused(browser, tmp_path, monkeypatch, html, fault):
    document, entries = build_pdf.print_page(CHOSEN[-1:])
    spoiled = document.replace("</article>", f"{html}</article>")
    monkeypatch.setattr(build_pdf, "print_page", lambda chosen: (spoiled, entries))
    with pytest.raises(ConversionError, match=fault):
        build_pdf.write_pdf(browser, CHOSEN[-1:], tmp_path / "book.pdf")
