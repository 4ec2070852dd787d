"""Retries, against a loopback server that answers as it is told."""

import pytest
import servers

from jaxfill.data_pipelines import remote

ANSWERS = {
    "whole": lambda handler: handler.answer(206, b"abcd"),
    "short": lambda handler: handler.answer(206, b"ab"),
    "cut": lambda handler: handler.answer(206, b"ab", length=4),
    "silent": lambda handler: None,
    "busy": lambda handler: handler.answer(503),
    "wait": lambda handler: handler.answer(429, Retry_After="7"),
    "wait a day": lambda handler: handler.answer(429, Retry_After="86400"),
    "absent": lambda handler: handler.answer(404),
}


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Gets four bytes from a server that gives these answers, and requires that all are used."""

    def fetch(*answers):
        left = list(answers)

        def answer(handler):
            ANSWERS[name := left.pop(0)](handler)
            handler.close_connection = name in ("cut", "silent")

        monkeypatch.setattr(servers.Handler, "do_GET", answer)
        with servers.serving(tmp_path) as server:
            try:
                return remote.get(f"{server.url}/file", (0, 4)).content
            finally:
                assert not left

    return fetch


@pytest.mark.parametrize("failure", ["short", "cut", "silent", "busy"])
def test_a_request_is_tried_eight_times_with_longer_and_longer_waits(fetch, waits, failure):
    assert fetch(*[failure] * 7, "whole") == b"abcd"
    assert waits == [1, 2, 4, 8, 16, 32]
    with pytest.raises(remote.Unreachable, match="failed 8 times"):
        fetch(*[failure] * 8)


def test_a_server_sets_the_wait_up_to_five_minutes(fetch, waits):
    assert fetch("wait", "wait a day", "whole") == b"abcd"
    assert waits == [7, 300]


def test_a_refusal_is_final(fetch):
    with pytest.raises(remote.Refused, match="HTTP 404"):
        fetch("absent")
