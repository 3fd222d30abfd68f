"""The page's files, as the station serves them."""

import asyncio
import re

import httpx
import pytest

from controller_service.station.web import build_app


def get(path, **headers):
    async def ask():
        transport = httpx.ASGITransport(build_app({}, asyncio.Event()))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
            return await client.get(path, headers=headers)

    return asyncio.run(ask())


def test_the_page_may_run_only_its_own_scripts():
    policy = get("/").raise_for_status().headers["content-security-policy"]
    assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(
        re.split("; ", policy)
    )


def test_plotly_comes_from_its_package_and_is_sent_once():
    first = get("/page/plotly.min.js")
    assert first.headers["content-type"].startswith("text/javascript")
    assert b"plotly.js v" in first.content[:200]
    assert get("/page/plotly.min.js", **{"if-none-match": first.headers["etag"]}).status_code == 304


@pytest.mark.parametrize("name", ["missing.js", "..%2Ffiles.py"])
def test_nothing_else_is_served(name):
    assert get(f"/page/{name}").status_code == 404
