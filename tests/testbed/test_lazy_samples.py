from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import testbed
from testbed.store.campaign import LazySamples
from testbed.store.hdf5 import DamagedFileError
from tests.testbed.campaigns import capture, tiny

SHAPE = (8, 3, 4)
WHOLE = (np.arange(96) * (1 + 2j)).astype(np.complex64).reshape(SHAPE)


def lazy(reads, damaged=None):
    """Batches of one, two and one trials of two looks."""

    def file(number, start, stop):
        def read():
            if number == damaged:
                raise DamagedFileError("damaged")
            reads.append(number)
            return SimpleNamespace(iq=WHOLE[start:stop].copy())

        return SimpleNamespace(trials=(stop - start) // 2, read=read)

    return LazySamples([file(0, 0, 2), file(1, 2, 6), file(2, 6, 8)], 2)


PLACES = arrays.arrays(
    int, st.sampled_from([(), (0,), (1,), (2,), (2, 1), (3, 2)]), elements=st.integers(-3, 2)
)
MASKS = arrays.arrays(bool, st.sampled_from([(), (8,), (3,), (4,), (8, 3), (3, 4), SHAPE]))
ENTRIES = st.one_of(
    st.sampled_from([None, Ellipsis, True, False, slice(None)]),
    st.integers(-9, 8),
    st.slices(8),
    PLACES,
    PLACES.map(np.ndarray.tolist),
    st.lists(st.integers(-8, 7), min_size=2, max_size=2),
    MASKS,
)


@pytest.mark.slow
@settings(derandomize=True, max_examples=600, deadline=None, database=None)
@given(ENTRIES | st.lists(ENTRIES, max_size=4).map(tuple))
@example(([0, 1], [2, 0]))
@example(([7, 0], slice(None), [2, 3]))
@example((5, slice(None), [2, 3]))
@example((7, 1, 2))
@example((7, 1, 2, Ellipsis))
@example(1.5)
def test_any_index_gives_what_numpy_gives(index):
    try:
        expected = WHOLE[index]
    except IndexError:
        with pytest.raises(IndexError):
            lazy([])[index]
        return
    found = lazy([])[index]
    assert type(found) is type(expected)
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(
    ("index", "batches"),
    [(np.s_[7], [2]), (np.s_[[7, 2, 6, 3], 0], [1, 2]), (np.s_[None, 2:6, ..., 1], [1]), ([], [])],
)
def test_only_the_batches_that_are_indexed_are_read_and_each_once(index, batches):
    reads = []
    iq = lazy(reads)
    assert (iq.shape, reads.pop()) == (SHAPE, 0)
    iq[index]
    assert reads == batches


def test_a_damaged_batch_keeps_no_other_from_being_read():
    assert np.array_equal(lazy([], damaged=0)[2:], WHOLE[2:])
    with pytest.raises(testbed.InputError):
        lazy([], damaged=0)[0]


def test_a_stored_campaign_pairs_its_indices(tmp_path):
    capture(tiny({"campaign.directions_deg": [0, 10]}), tmp_path)
    campaign = testbed.open_campaign(tmp_path)
    whole = np.concatenate([batch.iq for batch in campaign.batches()])
    np.testing.assert_array_equal(campaign.iq[[0, 9], [2, 3]], whole[[0, 9], [2, 3]], strict=True)
    np.testing.assert_array_equal(np.asarray(campaign.iq), whole, strict=True)
