"""Each user's measures against pandas, on generated logs, over spans that take several passes."""

import duckdb
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets.warehouse.engine import Engine, silent
from tests.support.conditions import ENTRIES, LAST, LOGS, METRICS, assert_measures_agree_with_pandas


@pytest.mark.slow
@settings(max_examples=30)
@given(LOGS, ENTRIES, st.lists(METRICS, min_size=2, max_size=5), st.integers(1, 13))
def test_measures_agree_with_pandas(events, entries, metrics, first_asked):
    engine = Engine(duckdb.connect(), silent)
    assert_measures_agree_with_pandas(engine, events, entries, metrics, range(first_asked, LAST + 1, 11))
