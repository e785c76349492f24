"""The kernels on numbered users, against dictionaries and pandas."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.helpers.numbering import NOBODY, Numbering
from spillover_assets.helpers.sorting import grouped
from spillover_assets.store.counting import pairs

TEXTS = st.lists(st.none() | st.text("01/:\0é😀", max_size=20), max_size=60)


@given(TEXTS, TEXTS, st.sampled_from([pa.string(), pa.large_string(), pa.string_view()]), st.integers(0, 3))
def test_texts_are_numbered_in_the_order_in_which_they_first_come(added, sought, kind, skipped):
    expected = {text: number for number, text in enumerate(dict.fromkeys(each for each in added if each is not None))}
    numbering = Numbering()
    given_as = pa.chunked_array([pa.array(["x"] * skipped + added[:5], kind)[skipped:], pa.array(added[5:], kind)])
    assert numbering.add(given_as).tolist() == [expected.get(text, NOBODY) for text in added]
    assert numbering.find(pa.array(sought, kind)).tolist() == [expected.get(text, NOBODY) for text in sought]
    assert numbering.texts.to_pylist() == list(expected)


@pytest.mark.parametrize("integers", [[0, 7, None, 10**18 - 1], [7, -7], [7, 10**18, 2**63 - 1]])
def test_an_integer_gets_the_number_of_its_digits(integers):
    texts = ["007", "+7", "00", "", *(each for each in map(str, integers) if each != "None")]
    expected = [NOBODY if each is None else texts.index(str(each)) for each in integers]
    assert Numbering(pa.array(texts)).add(pa.array(integers)).tolist() == expected
    first = Numbering(pa.array(integers))
    assert first.texts.to_pylist() == texts[4:]
    assert first.find(pa.array(texts)).tolist() == [NOBODY] * 4 + list(range(len(texts) - 4))


def test_ids_that_differ_in_one_character_stay_apart_while_the_table_grows():
    ids = pa.array([f"{prefix}{number}" for prefix in ("", "0", "3fa85f64-5717-4562-") for number in range(100_000)])
    numbering = Numbering()
    assert np.array_equal(numbering.add(ids), np.arange(len(ids)))
    assert np.array_equal(numbering.find(ids[::-1]), np.arange(len(ids))[::-1])


@given(st.lists(st.integers(0, 9), max_size=100))
def test_grouping_is_a_stable_sort(labels):
    order, bounds = grouped(np.array(labels, int), 10)
    assert order.tolist() == sorted(range(len(labels)), key=labels.__getitem__)
    assert np.diff(bounds).tolist() == [labels.count(label) for label in range(10)]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("users", [3, 300, 70_000])
def test_sums_by_pair_agree_with_pandas(monkeypatch, users, directed):
    monkeypatch.setattr(pairs, "_EVENTS_IN_A_RANGE", 64)
    monkeypatch.setattr(pairs, "_CELLS_IN_A_PART", 3000)
    random = np.random.default_rng(users)
    active, worth = random.integers(0, users, 400), random.integers(0, 2**24, (6, 2))
    source, target = random.choice(active, (2, 6, 900)).astype(np.int32)
    target[:, ::7] = NOBODY
    labels = np.append(random.permutation(users), NOBODY).astype(np.int32)
    kinds = random.integers(0, len(worth), source.shape, np.int32)
    members = users // 2 + 1 if directed else NOBODY
    parts = pairs.pair_sums(zip(source, target, kinds, strict=True), source.size, worth, labels, members)
    found = np.vstack([np.column_stack([part.first, part.second, *part.sums]) for part in parts])

    ends = labels[np.column_stack([source.ravel(), target.ravel()])]
    kept = (ends.min(axis=1) >= 0) & (ends[:, 0] != ends[:, 1]) & (ends.min(axis=1) < (members if directed else users))
    events = pd.DataFrame(np.hstack([ends if directed else np.sort(ends), worth[kinds.ravel()]])[kept])
    assert found.tolist() == events.groupby([0, 1], as_index=False).sum().to_numpy().tolist()
