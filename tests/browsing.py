"""Driving the explorer in headless Chromium, as a hand would."""

from contextlib import contextmanager


@contextmanager
def opened(browser, where, width=1400, until="ready"):
    """A folder's report, or a viewer's address. Any message, error or other request fails."""
    served = isinstance(where, str)
    url = where if served else where.location("report.html").as_uri()
    own, trouble = (url.partition("?")[0], "data:"), []
    size = {"width": width, "height": 1700}
    with browser.new_context(offline=not served, viewport=size) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda r: r.url.startswith(own) or trouble.append(r.url))
        page.goto(url)
        assert not trouble, trouble
        page.wait_for_selector(f"#explorer[data-{until}]")
        yield page
    assert not trouble, trouble


def window(page):
    return page.evaluate("[explorer.view.from, explorer.view.to]")


def _corner(page, canvas):
    page.locator(canvas).scroll_into_view_if_needed()
    return page.locator(canvas).bounding_box()


def on_map(page, x, y):
    """Where a place on the map lies on the screen."""
    box = _corner(page, "#map")
    left, right, _, top = page.evaluate("explorer.data.map.extent")
    scale = box["width"] / (right - left)
    return box["x"] + (x - left) * scale, box["y"] + (top - y) * scale


def on_timeline(page, time, track="regionRaster", share=0.5):
    """Where a time lies on the screen, `share` of the way down one of the timeline's tracks."""
    box = _corner(page, "#timeline")
    x, y = page.evaluate(
        """([time, name, share]) => {
            const { axis, boxes } = explorer.timeline;
            const { top, height } = boxes.find((box) => box.track === explorer[name]);
            return [explorer.MARGIN.left + axis.x(time), top + share * height];
        }""",
        [time, track, share],
    )
    return box["x"] + x, box["y"] + y


def drag(page, points):
    page.mouse.move(*points[0])
    page.mouse.down()
    for point in points[1:]:
        page.mouse.move(*point)
    page.mouse.up()
