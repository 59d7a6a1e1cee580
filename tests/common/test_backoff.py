"""The wait before another try."""

import time
from email.utils import formatdate

import pytest

from heatclamp.common.backoff import backoff_s, retry_after_s


def test_the_wait_doubles_up_to_its_limit():
    assert [backoff_s(failures, 1, 10) for failures in range(7)] == [0, 1, 2, 4, 8, 10, 10]


def test_a_winter_of_failures_does_not_overflow():
    assert backoff_s(10**7, 0.5, 60) == 60


@pytest.mark.parametrize(
    ("header", "wait_s"), [("30", 30), (None, 0), ("soon", 0), ("-5", 0), ("nan", 0), ("1e9", 3600)]
)
def test_retry_after_in_seconds(header, wait_s):
    assert retry_after_s(header) == wait_s


def test_retry_after_as_a_date():
    assert retry_after_s(formatdate(time.time() + 1800, usegmt=True)) == pytest.approx(1800, abs=60)


def test_retry_after_with_a_year_beyond_any_calendar():
    assert retry_after_s("1 Jan 99999999999999999999 00:00:00 GMT") == 0
