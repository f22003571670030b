"""A warning that many blocks share quotes the worst of them."""

import pickle
from dataclasses import replace

import pytest
from sample_gfs import result_of

from triqs_prony import BlockResult, load_result
from triqs_prony.errors import Concern


def blocks_with(doubts):
    entries = {f"b{number}": result_of([number], [1.0]) for number in range(len(doubts))}
    for result, own in zip(entries.values(), doubts, strict=True):
        result.doubts = own
    return BlockResult(entries, entries["b0"].settings, dict.fromkeys(entries, ()))


def misfit(size):
    return Concern(f"misfit: {size}", size)


def test_each_kind_quotes_its_own_worst_block():
    result = blocks_with([(misfit(2), Concern("noise: high", 9)), (misfit(3), misfit(7)), (misfit(5), "noise: odd")])
    assert result.warnings == (
        "misfit: 7 [block 'b1'; likewise block 'b2'; block 'b0': 3 of 3]",
        "noise: high [block 'b0'; likewise block 'b2': 2 of 3]",
    )


def test_plain_strings_keep_their_order():
    assert blocks_with([(), ("a: x",), ("a: y",)]).warnings == ("a: x [block 'b1'; likewise block 'b2': 2 of 3]",)


@pytest.mark.parametrize("count", [3, 40], ids=["groups", "table"])
def test_severities_survive_saving_and_pickling(tmp_path, count):
    result = blocks_with([(), *(("other: plain", misfit(size)) for size in range(1, count))])
    result.save(tmp_path / "result.h5")
    for copy in (load_result(tmp_path / "result.h5"), *(pickle.loads(pickle.dumps(result, p)) for p in (0, 5))):
        assert copy.warnings == result.warnings and copy.warnings[1].startswith(f"misfit: {count - 1} [")


def test_hdfarchive_gets_plain_strings():
    result = blocks_with([(misfit(2),)])["b0"]
    result.data = replace(result.data, doubts=(misfit(1),))
    tree = result.__reduce_to_dict__()
    assert [type(text) for text in (*tree["warnings"], *tree["samples"]["doubts"])] == [str, str]
