"""The truth about the stay, and a plain client for a viewer that a test has started."""

import base64
import http.client
import json
from urllib.parse import urlencode, urlsplit

import edfio
import numpy as np

from gpukit.stay import SEIZURES as BY_NIGHT

HOSTILE = "</script><img src=x onerror=alert(1)>"
#: Each night begins a day and two minutes after the one before. Its second file follows a pause.
NIGHT_S, PAUSE = 86_520, (2100, 2280)
SEIZURES = [((n - 1) * NIGHT_S + t, s) for n, own in BY_NIGHT.items() for t, s in own]


def seizure_in(start, duration):
    """The number of the seizure that has half of itself, or all of the stretch, in the stretch."""
    shared = [
        min(t + s, start + duration) - max(t, start) - min(s, duration) / 2 for t, s in SEIZURES
    ]
    return int(np.argmax(shared)) if max(shared) > 0 else None


def samples(files, time, n):
    """`n` samples of every contact from `time`, as another reader finds them in the file."""
    night, second = divmod(time, NIGHT_S)
    part = 1 + (second >= PAUSE[1])
    first = round((second - PAUSE[1] * (part - 1)) * 128)
    signals = edfio.read_edf(files / f"night{int(night) + 1}/part{part}.edf").signals[:-1]
    return np.array([one.get_data_slice(first / 128, (first + n) / 128) for one in signals])


def call(url, path, body=None, headers=None, **query):
    """The status and content of an answer. `path` is sent as it is."""
    address = urlsplit(url)
    query = {"token": address.query.removeprefix("token=")} | query
    sent = urlencode({name: value for name, value in query.items() if value is not None})
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=120)
    try:
        content = body if isinstance(body, bytes | None) else json.dumps(body)
        connection.request(
            "GET" if body is None else "POST", f"{path}?{sent}", content, headers or {}
        )
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def ask(url, name, body=None, **query):
    def unpacked(one):
        if "packed" not in one:
            return one
        return np.frombuffer(base64.b64decode(one["packed"]), one["type"][:-5].lower())

    status, content = call(url, f"/api/{name}", body, **query)
    assert status == 200, content
    return json.loads(content, object_hook=unpacked)
