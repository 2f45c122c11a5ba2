import itertools
import re

import pytest

from broker.mqtt.reasons import ProtocolError
from broker.mqtt.topics import check_filter, check_name, matches, split_share


def every(alphabet, longest):
    return ["".join(each) for n in range(longest + 1) for each in itertools.product(alphabet, repeat=n)]


def passes(check, text, max_levels=0):
    try:
        check(text, max_levels)
    except ProtocolError:
        return False
    return True


def test_every_short_text_is_a_name_or_a_filter_exactly_when_the_grammar_says():
    level = r"(\+|a*)"
    for text in every("a/+#", 6):
        assert passes(check_name, text) == bool(re.fullmatch("[a/]+", text)), text
        assert passes(check_filter, text) == bool(text and re.fullmatch(f"({level}/)*({level}|#)", text)), (
            text
        )


def test_matching_agrees_with_a_regular_expression_on_every_short_pair():
    topics = every("a$/", 4)[1:]
    for topic_filter in (text for text in every("a$/+#", 4) if passes(check_filter, text)):
        pattern = (
            topic_filter.replace("$", r"\$").replace("+", "[^/]*").replace("/#", "(/.*)?").replace("#", ".*")
        )
        expected = re.compile(r"(?!\$)" * (topic_filter[0] in "+#") + pattern).fullmatch
        assert [t for t in topics if matches(topic_filter, t)] == list(filter(expected, topics)), topic_filter


@pytest.mark.parametrize("check", [check_name, check_filter])
def test_the_level_limit_is_exact_and_zero_is_none(check):
    assert passes(check, "a/b/c", 3)
    assert not passes(check, "a/b/c/", 3)
    assert passes(check, "/" * 1000, 0)


def test_a_share_name_is_no_part_of_the_filter():
    assert split_share("$share/g/a/#") == ("g", "a/#")
    assert split_share("$shared/g/a") == (None, "$shared/g/a")
    assert passes(check_filter, "$share/g/a/b/#", 3)


@pytest.mark.parametrize(
    "text", ["$share/", "$share/g", "$share/g/", "$share//a", "$share/+/a", "$share/g#/a"]
)
def test_a_shared_subscription_needs_a_plain_name_and_a_filter(text):
    assert not passes(check_filter, text)
