"""What is read of an SVG file, against Chromium's rendering of it, pixel by pixel."""

import base64
import io
import shutil

import numpy as np
import pytest
import shapely
from matplotlib.colors import to_rgb
from PIL import Image

from lattice_jax.drawings.formats.svg import read_svg

pytestmark = pytest.mark.newest
PIXELS = 600
A, B, C = 'd="M10 20H90"', 'd="M10 50H90"', 'd="M10 80H90"'
BENT = 'd="M20 30H60V45"'
GRID = '<path d="M0 5H10M5 0V10" stroke-width="1.5"/>'
CASES = {
    "descendants": f"""<style>.a path{{stroke:red}} .b>path{{display:none}}
        path+path{{stroke:blue}}
        </style><g class="a"><g><path {A}/></g></g><g class="b"><path {B}/><g><path {C}/>
        <path {BENT}/></g></g>""",
    "specificity": f"""<style>#a{{stroke:red}} path.b.b{{stroke:lime}} .b{{stroke:blue}}
        [d^="M10 8"]{{stroke:orange}} path{{stroke:gray}}
        path:not([id]):last-child{{stroke-width:5}}</style>
        <path id="a" class="b" {A}/><path class="b" {B}/><path stroke="cyan" {C}/>""",
    "priority": f"""<path class="a" style="stroke:blue" {A}/><path class="b" style="stroke:blue"
        {B}/><path class="a" style="stroke:lime!important" {C}/><style>.a{{stroke:red!important}}
        .b{{stroke:red}}</style>""",
    "order": f"""<style>.a{{stroke:red}} .b{{stroke:blue;stroke:nonsense}}/* .a{{display:none}} */
        </style><path class="b a" {A}/><path stroke="nonsense" {B}/><path STROKE="red" {C}/>""",
    "media and layers": f"""<style>@media print{{.a{{display:none}}}}
        @media screen{{.a{{stroke:red}}}}
        @layer one,two; @layer two{{.b{{stroke:blue}}}} @layer one{{#b,#c{{stroke:lime}}}}
        .c{{stroke:orange}}</style><path class="a" {A}/><path id="b" class="b" {B}/>
        <path id="c" class="c" {C}/>""",
    "variables": f"""<style>:root{{--w:6px;--c:red}} .a{{stroke:var(--c);stroke-width:var(--w)}}
        .b{{stroke:var(--none,hsl(240 100% 50%))}}</style><path class="a" {A}/><path class="b" {B}/>
        <g color="lime" stroke="currentColor"><path stroke="inherit" color="orange" {C}/></g>""",
    "opacity": f"""<g opacity="0"><path opacity="1" {A}/></g><path stroke="rgba(0,0,0,0)" {B}/>
        <path stroke="transparent" {C}/><path stroke-width="0" d="M0 0L99 99"/>
        <g stroke-opacity="0%"><path stroke-opacity="1" {BENT}/><path d="M0 99L99 0"/></g>""",
    "visibility": f"""<g visibility="hidden"><path {A}/><path visibility="visible" {B}/></g>
        <g display="none"><path display="inline" {C}/></g><defs><path {BENT}/></defs>
        <unknown><path d="M0 0L99 99"/></unknown>""",
    "switch": f"""<switch><foreignObject requiredExtensions="x"/><path systemLanguage="zz" {A}/>
        <g><path {B}/></g><path {C}/></switch>""",
    "lengths": """<svg width="100" height="50" overflow="visible"><line x1="10%" y1="20%" x2="90%"
        y2="80%" stroke-width="4%"/><circle cx="50%" cy="150%" r="20%"/></svg>
        <rect x="2mm" y="3em" width="0.2in" height="20pt" rx="4" font-size="20"/>""",
    "shapes": """<ellipse cx="30" cy="20" rx="20" ry="10"/>
        <polygon points="60,10 90,10 80-5e-1"/>
        <polyline points="10 50 30 40 50 50 7"/><rect x="60" y="40" width="30" height="20" ry="30"/>
        <path d="m10 70q10-10 20 0t20 0c5 9 9 9 15 0a8 5 30 1110 9zl9 20"/>""",
    "geometry in styles": """<circle style="cx:30px;cy:30px;r:20px" r="3"/>
        <path style="d:path('M10 80H90')"/><line x2="90" y1="60" y2="60" style="x2:10px"/>""",
    "transforms": f"""<path transform="rotate(30 50 50) skewX(10)" {BENT}/>
        <path transform="translate(0,5)" style="transform:translate(10%,40px) scaleX(.5)" {BENT}/>
        <path style="transform:rotate(90)" {A}/><path transform="scale(1 2)" d="M80 20V45H50"/>""",
    "origins": f"""<path transform="rotate(90)" transform-origin="center" {BENT}/>
        <path style="transform:rotate(.5turn);transform-origin:40px 60%" {BENT}/>
        <g style="transform:scale(.5);transform-box:fill-box;transform-origin:top right">
        <path {BENT}/></g>""",
    "viewports": """<svg x="10" y="10" width="40" height="20" viewBox="0 0 10 10">
        <path d="M-20 5H30M5 -9V19" stroke-width="1"/></svg>
        <svg x="55" y="10" width="40" height="20"
        viewBox="2 2 10 10" preserveAspectRatio="xMinYMax slice"><path d="M0 9H30M5 0V30"
        stroke-width=".5"/></svg><svg x="10" y="50" width="60" height="30" viewBox="0 0 10 10"
        preserveAspectRatio="none"><path d="M0 5H100M5 0V10" stroke-width=".6"/></svg>""",
    "use": f"""<style>.in path{{stroke:red}} defs path{{stroke-width:5}} #p{{stroke-linecap:butt}}
        </style><defs><path id="p" {A}/><g id="g" class="in"><path {B}/></g></defs>
        <g class="in"><use href="#p" y="5" stroke="blue"/></g><use href="#g" x="4"
        transform="translate(0 20)"/>""",
    "symbols": """<symbol id="s" viewBox="0 0 10 10"><path d="M-5 5H15M5 0V10" stroke-width="1"/>
        </symbol><symbol id="t" overflow="visible"><path d="M-20 0H20"/></symbol>
        <use href="#s" x="10" y="10" width="30" height="30" stroke="red"/><use href="#t" x="50"
        y="80"/>""",
    "the view": '<path d="M-50 30H150M40 -50V150M120 0V100"/>',
    "clips": f"""<clipPath id="c" transform="translate(5)"><circle cx="40" cy="30" r="25"/>
        <rect x="60" y="70" width="20" height="20"/></clipPath><clipPath id="d"
        clipPathUnits="objectBoundingBox"><rect width=".5" y="-1" height="3"/></clipPath>
        <g clip-path="url(#c)"><path {A}/><path {C}/></g><path clip-path="url(#d)"
        d="M10 60H90V65"/>""",
    "masks": """<mask id="m"><rect width="100" height="100" fill="white" stroke="none"/><rect x="30"
        y="30" width="20" height="40" fill="black" stroke="none"/></mask><rect x="10" y="10"
        width="80" height="80" fill="blue" stroke="none" mask="url(#m)"/>""",
    "fill rules": """<g stroke="none" fill="red"><path d="M5 5H45V45H5ZM15 15H35V35H15Z"/>
        <path d="M55 5H95V45H55ZM65 15V35H85V15Z"/><path fill-rule="evenodd"
        d="M5 55H45V95H5ZM15 65H35V85H15Z"/><path d="M75 55L88 95L55 70H95L62 95Z"/></g>""",
    "white covers": f"""<path {A}/><path {B}/><rect x="30" y="10" width="20" height="80"
        fill="white" stroke="none"/><path {C}/><path stroke="white" d="M95 0V99"/>""",
    "patterns": f"""<pattern id="p" x="2" width="10" height="10" patternUnits="userSpaceOnUse"
        patternTransform="scale(2)" stroke="red">{GRID}</pattern><pattern id="q" width=".5"
        height="25%" viewBox="0 0 10 10" preserveAspectRatio="none">{GRID}</pattern>
        <pattern id="r" href="#p" patternTransform="rotate(90) scale(1.5)"/><g stroke="none">
        <rect x="5" y="5" width="40" height="40" fill="url(#p)"/><rect x="50" y="5" width="40"
        height="80" fill="url(#q)"/>
        <rect x="5" y="55" width="40" height="36" fill="url(#r)"/></g>""",
    "strokes that keep their width": """<path transform="scale(5)" d="M2 4H18"
        vector-effect="non-scaling-stroke" stroke-width="18"/>""",
}


@pytest.fixture(scope="module")
def render():
    if not (program := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=quiet)
        page = browser.new_page(viewport={"width": PIXELS, "height": PIXELS})

        def rendered(text):
            page.goto("data:image/svg+xml;base64," + base64.b64encode(text.encode()).decode())
            return np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")) / 255

        yield rendered
        browser.close()


def paints(sketch):
    """Each colour with the area that the sketch gives it."""
    found = [(fill.colour, fill.shape) for fill in sketch.fills if fill.colour != "ffffff"]
    for points, kind in sketch.strokes:
        line = shapely.LineString(points)
        found.append((kind.layer, line.buffer(kind.size[1] / 2, cap_style="flat")))
    return found


@pytest.mark.parametrize("name", CASES)
def test_the_sketch_is_what_chromium_shows(render, tmp_path, name):
    text = f"""<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 100 100" width="{PIXELS}"
    height="{PIXELS}" fill="none" stroke="black" stroke-width="2" stroke-linejoin="bevel">
    {CASES[name]}</svg>"""
    (tmp_path / "a.svg").write_text(text)
    image, found = render(text), paints(read_svg(tmp_path / "a.svg"))
    pixel = 100 / PIXELS
    y, x = (np.indices(image.shape[:2]) + 0.5) * pixel * np.array([-1, 1])[:, None, None]
    is_ink, is_near = image.min(axis=2) < 0.5, np.zeros(x.shape, bool)
    expected = np.full(image.shape, np.nan)
    for colour, area in found:
        is_close = shapely.contains_xy(area.buffer(1.5 * pixel), x, y)
        is_near, expected[is_close] = is_near | is_close, np.nan
        expected[shapely.contains_xy(area.buffer(-1.5 * pixel), x, y)] = to_rgb(colour)
    is_inner = ~np.isnan(expected[..., 0])
    wrong = (np.abs(image - expected)[is_inner].max(axis=1) > 0.1).sum() + (is_ink & ~is_near).sum()
    # The corners of joins, and the ends that a clip cuts at a slant, account for a few pixels.
    assert is_inner.sum() > 1000 and wrong < 0.01 * is_ink.sum()
